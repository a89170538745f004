package media

import "slices"

// format is one file format, with its media types and extensions. We keep our own table because
// the sniffing library lacks the extensions that Nostr clients look for.
type format struct {
	// types starts with the usual name, and extensions with the usual extension.
	types, extensions []string
	// container names a group of formats that their first bytes do not tell apart.
	container string
}

var formats = []format{
	{[]string{"image/jpeg", "image/jpg", "image/pjpeg"}, []string{"jpg", "jpeg", "jfif", "jpe"}, "jpeg"},
	{[]string{"image/png", "image/apng"}, []string{"png", "apng"}, "png"},
	{[]string{"image/gif"}, []string{"gif"}, "gif"},
	{[]string{"image/webp"}, []string{"webp"}, "webp"},
	{[]string{"image/bmp", "image/x-ms-bmp"}, []string{"bmp"}, "bmp"},
	{[]string{"image/tiff"}, []string{"tiff", "tif"}, "tiff"},
	{[]string{"image/jxl"}, []string{"jxl"}, "jxl"},
	{[]string{"image/x-icon", "image/vnd.microsoft.icon"}, []string{"ico"}, "ico"},
	{[]string{"image/avif"}, []string{"avif"}, "mp4"},
	{[]string{"image/heic"}, []string{"heic"}, "mp4"},
	{[]string{"image/heif"}, []string{"heif"}, "mp4"},
	{[]string{"image/svg+xml"}, []string{"svg"}, "svg"},

	{[]string{"video/mp4", "video/x-m4v", "application/mp4"}, []string{"mp4", "m4v"}, "mp4"},
	{[]string{"video/quicktime"}, []string{"mov"}, "mp4"},
	{[]string{"video/3gpp"}, []string{"3gp"}, "mp4"},
	{[]string{"video/iso.segment"}, []string{"m4s"}, "mp4"},
	{[]string{"video/webm"}, []string{"webm"}, "matroska"},
	{[]string{"video/x-matroska", "video/matroska"}, []string{"mkv", "mk3d"}, "matroska"},
	{[]string{"video/ogg"}, []string{"ogv"}, "ogg"},
	{[]string{"video/mp2t", "video/vnd.dlna.mpeg-tts"}, []string{"ts", "m2t", "m2ts"}, "ts"},
	{[]string{"video/x-msvideo", "video/avi"}, []string{"avi"}, "avi"},
	{[]string{"video/x-flv"}, []string{"flv"}, "flv"},

	{[]string{"audio/mpeg", "audio/mp3"}, []string{"mp3", "m2a", "mpga"}, "frames"},
	{[]string{"audio/aac", "audio/x-aac"}, []string{"aac"}, "frames"},
	{[]string{"audio/mp4", "audio/x-m4a", "audio/m4a"}, []string{"m4a", "mp4a"}, "mp4"},
	{[]string{"audio/webm"}, []string{"weba"}, "matroska"},
	{[]string{"audio/ogg", "application/ogg"}, []string{"ogg", "oga"}, "ogg"},
	{[]string{"audio/opus"}, []string{"opus"}, "ogg"},
	{[]string{"audio/flac", "audio/x-flac"}, []string{"flac"}, "flac"},
	{[]string{"audio/wav", "audio/x-wav", "audio/wave"}, []string{"wav"}, "wav"},

	{
		[]string{"application/vnd.apple.mpegurl", "application/x-mpegurl", "audio/mpegurl", "audio/x-mpegurl"},
		[]string{"m3u8", "m3u"}, "playlist",
	},
	{[]string{"application/pdf"}, []string{"pdf"}, "pdf"},
	{[]string{"application/zip"}, []string{"zip"}, "zip"},
	{[]string{"application/vnd.android.package-archive"}, []string{"apk"}, "zip"},
	{[]string{"application/java-archive"}, []string{"jar"}, "zip"},

	{[]string{"text/plain"}, []string{"txt"}, "text"},
	{[]string{"text/markdown"}, []string{"md"}, "text"},
	{[]string{"text/html"}, []string{"html", "htm"}, "text"},
	{[]string{"text/css"}, []string{"css"}, "text"},
	{[]string{"text/csv"}, []string{"csv"}, "text"},
	{[]string{"text/vtt"}, []string{"vtt"}, "text"},
	{[]string{"text/javascript", "application/javascript"}, []string{"js", "mjs"}, "text"},
	{[]string{"application/json"}, []string{"json"}, "text"},
	{[]string{"application/dash+xml"}, []string{"mpd"}, "text"},
	{[]string{"text/xml", "application/xml"}, []string{"xml"}, "text"},
}

// formatOfType returns the format for essence, a media type without its parameters, or false if
// it is not in formats.
func formatOfType(essence string) (format, bool) {
	for _, f := range formats {
		if slices.Contains(f.types, essence) {
			return f, true
		}
	}
	return format{}, false
}

func formatOfExtension(extension string) (format, bool) {
	for _, f := range formats {
		if slices.Contains(f.extensions, extension) {
			return f, true
		}
	}
	return format{}, false
}
