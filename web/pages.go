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

// assetFolder is both where the files are in the source and, with an underscore, where they are served.
const assetFolder = "app"

//go:embed app
var assets embed.FS

//go:embed index.html
var indexSource string

func workerFiles() []string { return []string{"hash-worker.js", "sha256.js"} }

// workerSources names a worker's files one by one, since it cannot have a nonce.
// Their host is left open because a worker is of the page's origin in any case.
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

// pagePolicy never says 'self' of scripts or styles, since every uploaded blob
// is 'self' too. They go by a nonce, which a module's imports inherit.
func pagePolicy(nonce string, p page) string {
	return fmt.Sprintf("default-src 'none'; script-src 'nonce-%[1]s'; style-src 'nonce-%[1]s'; worker-src %[2]s; "+
		"img-src %[3]s; media-src %[3]s; connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "+
		"require-trusted-types-for 'script'; trusted-types hash-worker", nonce, p.workers, p.media)
}

// page is what index.html is filled with, and what its policy allows.
type page struct {
	Nonce, URL, Version string
	// Root leads from the page's address to the server's.
	Root, Script    string
	Modules, Styles []string
	// HasHome and HasShares say which links there are.
	IsReader, HasHome, HasShares bool

	workers, media string
}

func (p page) send(c *fiber.Ctx, index *template.Template) error {
	p.Nonce = rand.Text()
	c.Set(fiber.HeaderContentType, fiber.MIMETextHTMLCharsetUTF8)
	c.Set(fiber.HeaderContentSecurityPolicy, pagePolicy(p.Nonce, p))
	c.Set(fiber.HeaderCacheControl, "no-store")
	c.Set(fiber.HeaderReferrerPolicy, "no-referrer")
	return index.Execute(c, p)
}

func (o Options) mountPages(router fiber.Router) {
	types := map[string]string{".js": "text/javascript; charset=utf-8", ".css": "text/css; charset=utf-8", ".svg": "image/svg+xml"}
	workers := workerSources(o.Policy.PublicURL)
	// A worker runs under its own file's policy, by which some browsers judge its imports too.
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
	// It is the same for every link and looks none up, so a preview or a scanner learns and burns nothing.
	router.Get("/s/:id", func(c *fiber.Ctx) error {
		reader := common
		reader.IsReader, reader.Script, reader.workers, reader.media = true, "reader.js", "'none'", "'self' blob: data:"
		reader.Root = strings.Repeat("../", strings.Count(c.Path(), "/")-1)
		c.Set(fiber.HeaderXRobotsTag, "noindex")
		c.Set("Cross-Origin-Opener-Policy", "same-origin")
		return reader.send(c, index)
	})
}

// sendAsset has browsers ask each time, so that they never mix the files of two versions.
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
