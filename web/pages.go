package web

import (
	"bytes"
	"crypto/rand"
	"crypto/sha256"
	"embed"
	"fmt"
	"html/template"
	"io/fs"
	"net/url"
	"path"
	"slices"
	"strings"

	"github.com/gofiber/fiber/v2"
)

// assetFolder is the source folder of the pages' files, which are served under /_app/.
const assetFolder = "app"

//go:embed app
var assets embed.FS

//go:embed index.html
var indexSource string

// workerFiles returns the scripts that the hashing web worker loads.
func workerFiles() []string { return []string{"hash-worker.js", "sha256.js"} }

// workerSources returns the CSP source list for the web worker. It names each script by its path,
// since a worker cannot have a nonce. Any host is allowed, because a worker must have the page's
// origin anyway.
func workerSources(public *url.URL) string {
	var workers []string
	folders := []string{""}
	if prefix := strings.TrimRight(public.EscapedPath(), "/"); prefix != "" {
		folders = append(folders, strings.NewReplacer(";", "%3B", ",", "%2C").Replace(prefix))
	}
	for _, folder := range folders {
		for _, file := range workerFiles() {
			anyHost := "://*:*" + folder + "/_" + assetFolder + "/" + file
			workers = append(workers, "http"+anyHost, "https"+anyHost) // WebKit matches no such host without a scheme
		}
	}
	return strings.Join(workers, " ")
}

// pagePolicy returns a page's Content-Security-Policy. Scripts and styles are allowed by a nonce,
// which a module's imports inherit. They are never allowed by 'self', since every uploaded blob is
// 'self' too.
func pagePolicy(nonce string, p page) string {
	return fmt.Sprintf("default-src 'none'; script-src 'nonce-%[1]s'; style-src 'nonce-%[1]s'; worker-src %[2]s; "+
		"img-src %[3]s; media-src %[3]s; connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "+
		"require-trusted-types-for 'script'; trusted-types hash-worker", nonce, p.workers, p.media)
}

// page holds the values for the template index.html, and the sources that the page's CSP allows.
type page struct {
	Nonce, URL, Version string
	// Root is the relative path from the page to the server's root. Script is the page's entry module.
	Root, Script    string
	Modules, Styles []string
	// IsReader marks the page that opens a private link. HasHome and HasShares say which
	// navigation links are shown.
	IsReader, HasHome, HasShares bool

	// workers and media are CSP source lists: for web workers, and for images, audio and video.
	workers, media string
}

// send renders the page with a fresh nonce.
func (p page) send(c *fiber.Ctx, index *template.Template) error {
	p.Nonce = rand.Text()
	c.Set(fiber.HeaderContentType, fiber.MIMETextHTMLCharsetUTF8)
	c.Set(fiber.HeaderContentSecurityPolicy, pagePolicy(p.Nonce, p))
	c.Set(fiber.HeaderCacheControl, "no-store")
	c.Set(fiber.HeaderReferrerPolicy, "no-referrer")
	return index.Execute(c, p)
}

// mountPages adds the routes of the embedded files, of the home page if o.Pages is set, and of the
// page that opens a private link if the policy allows such links.
func (o Options) mountPages(router fiber.Router) {
	types := map[string]string{".js": "text/javascript; charset=utf-8", ".css": "text/css; charset=utf-8", ".svg": "image/svg+xml"}
	workers := workerSources(o.Policy.PublicURL)
	// A worker runs under the CSP of its own file, which some browsers apply to its imports too.
	assetPolicy := fmt.Sprintf("default-src 'none'; script-src %[1]s; worker-src %[1]s", workers)
	byExtension := map[string][]string{}
	files, _ := fs.ReadDir(assets, assetFolder) // reading what is embedded cannot fail
	for _, file := range files {
		name, extension := assetFolder+"/"+file.Name(), path.Ext(file.Name())
		router.Get("/_"+name, sendAsset(name, types[extension], assetPolicy))
		if !slices.Contains(workerFiles(), file.Name()) {
			byExtension[extension] = append(byExtension[extension], "_"+name)
		}
	}
	index := template.Must(template.New("index").Parse(indexSource))
	common := page{URL: o.Policy.address(), Version: o.Version, Styles: byExtension[".css"], HasHome: o.Pages, HasShares: o.Policy.hasShares()}
	if home := common; o.Pages {
		home.Script, home.Modules, home.workers, home.media = "app.js", byExtension[".js"], workers, "'self'"
		router.Get("/", func(c *fiber.Ctx) error { return home.send(c, index) })
	}
	if !common.HasShares {
		return
	}
	// This page is the same for every link and looks none up, so a chat preview or a mail
	// scanner learns nothing and uses no download.
	router.Get("/s/:id", func(c *fiber.Ctx) error {
		reader := common
		reader.IsReader, reader.Script, reader.workers, reader.media = true, "reader.js", "'none'", "'self' blob: data:"
		reader.Root = strings.Repeat("../", strings.Count(c.Path(), "/")-1)
		c.Set(fiber.HeaderXRobotsTag, "noindex")
		c.Set("Cross-Origin-Opener-Policy", "same-origin")
		return reader.send(c, index)
	})
}

// sendAsset returns the handler of one embedded file. Browsers must revalidate it by its ETag at
// each use, so that they never mix the files of two versions.
func sendAsset(name, mediaType, policy string) fiber.Handler {
	data, _ := assets.ReadFile(name)
	sum := sha256.Sum256(data)
	etag := fmt.Sprintf(`"%x"`, sum[:12])
	return func(c *fiber.Ctx) error {
		c.Set(fiber.HeaderETag, etag)
		c.Set(fiber.HeaderCacheControl, "no-cache")
		c.Set(fiber.HeaderContentSecurityPolicy, policy)
		if bytes.Contains(c.Request().Header.Peek(fiber.HeaderIfNoneMatch), []byte(etag)) {
			c.Status(fiber.StatusNotModified)
			return nil
		}
		c.Set(fiber.HeaderContentType, mediaType)
		return c.Send(data)
	}
}
