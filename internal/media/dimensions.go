package media

import (
	"bytes"
	"encoding/binary"
	"image"
	"image/gif"
	"image/jpeg"
	"image/png"
	"io"

	"golang.org/x/image/bmp"
	"golang.org/x/image/webp"
)

const (
	// maxHeader is how much of an image is read to find its size. A JPEG may have thumbnails and depth
	// maps before that.
	maxHeader = 4 << 20
	// maxMetadata is how much is searched for Exif or HEIF metadata. It holds a whole Exif segment, or
	// the properties of a tiled HEIF image.
	maxMetadata = 128 << 10
)

// Dimensions returns the size at which a JPEG, PNG, GIF, WebP, BMP, AVIF or HEIF image is shown,
// reading only its header. It returns zeros for other types and for headers it cannot read.
func Dimensions(mediaType string, r io.ReaderAt) (width, height int) {
	var config image.Config
	var rotated bool
	var err error
	header := io.NewSectionReader(r, 0, maxHeader)
	switch Extension(mediaType) {
	case "jpg":
		config, err = jpeg.DecodeConfig(header)
		rotated = exifRotated(metadata(r))
	case "png":
		config, err = png.DecodeConfig(header)
	case "gif":
		config, err = gif.DecodeConfig(header)
	case "webp":
		config, err = webp.DecodeConfig(header)
	case "bmp":
		config, err = bmp.DecodeConfig(header)
	case "avif", "heic", "heif":
		config, rotated = heifConfig(metadata(r))
	}
	switch {
	case err != nil || config.Width <= 0 || config.Height <= 0:
		return 0, 0
	case rotated:
		return config.Height, config.Width
	}
	return config.Width, config.Height
}

// metadata returns the first maxMetadata bytes of a file, or as many as can be read.
func metadata(r io.ReaderAt) []byte {
	head := make([]byte, maxMetadata)
	n, _ := r.ReadAt(head, 0) // a short file is normal, and a failed read finds nothing
	return head[:n]
}

// exifRotated reports whether a JPEG is shown a quarter turn from how it is
// stored, as a phone's upright photos are.
func exifRotated(head []byte) bool {
	const orientationTag, entrySize = 0x0112, 12
	_, tiff, _ := bytes.Cut(head, []byte("Exif\x00\x00"))
	if len(tiff) < 8 {
		return false
	}
	var order binary.ByteOrder = binary.BigEndian
	if tiff[0] == 'I' {
		order = binary.LittleEndian
	}
	directory := int64(order.Uint32(tiff[4:]))
	if directory+2 > int64(len(tiff)) {
		return false
	}
	entries := tiff[directory+2:]
	for left := order.Uint16(tiff[directory:]); left > 0 && len(entries) >= entrySize; left-- {
		if order.Uint16(entries) == orientationTag {
			orientation := order.Uint16(entries[8:])
			return orientation >= 5 && orientation <= 8
		}
		entries = entries[entrySize:]
	}
	return false
}

// heifConfig returns a HEIF image's size, and whether it is shown rotated by a quarter turn. It
// takes the widest size among the file's properties, since the others belong to tiles and
// thumbnails.
func heifConfig(head []byte) (config image.Config, rotated bool) {
	const versionAndFlags = 4
	meta := findBox(head, "meta")
	if len(meta) < versionAndFlags {
		return config, false
	}
	properties := findBox(findBox(meta[versionAndFlags:], "iprp"), "ipco")
	for len(properties) > 0 {
		var name string
		var body []byte
		name, body, properties = nextBox(properties)
		switch {
		case name == "irot" && len(body) > 0:
			rotated = body[0]&1 == 1
		case name == "ispe" && len(body) >= versionAndFlags+8:
			if width := int(binary.BigEndian.Uint32(body[4:])); width > config.Width {
				config.Width, config.Height = width, int(binary.BigEndian.Uint32(body[8:]))
			}
		}
	}
	return config, rotated
}

// findBox returns the body of the first ISO BMFF box of the wanted type, or nil.
func findBox(boxes []byte, want string) []byte {
	for len(boxes) > 0 {
		name, body, rest := nextBox(boxes)
		if name == want {
			return body
		}
		boxes = rest
	}
	return nil
}

// nextBox splits off the first ISO BMFF box. It returns zero values if the box is malformed or
// truncated.
func nextBox(boxes []byte) (name string, body, rest []byte) {
	if len(boxes) < 8 {
		return "", nil, nil
	}
	size := int64(binary.BigEndian.Uint32(boxes))
	if size < 8 || size > int64(len(boxes)) {
		return "", nil, nil
	}
	return string(boxes[4:8]), boxes[8:size], boxes[size:]
}
