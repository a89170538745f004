package main

import (
	"crypto/tls"
	"fmt"
	"net/http"
	"time"

	"github.com/alecthomas/kong"

	"github.com/drupe-cache/drupe/cmd/drupe/internal/config"
	"github.com/drupe-cache/drupe/cmd/drupe/internal/console"
)

const healthTimeout = 4 * time.Second

// healthCommand is "drupe health". It requests /healthz from the server on this machine, for
// containers that have no other HTTP client.
type healthCommand struct {
	BindAddr    config.Address `type:"setting" placeholder:"HOST:PORT" preset:"127.0.0.1:3000" acme:":443" help:"Where the server listens."`
	EnableHTTPS config.Toggle  `type:"switch" preset:"false" help:"Whether it speaks TLS."`
	AcmeDomains config.Domains `type:"setting" placeholder:"NAMES" help:"If there are any, it speaks TLS."`
}

// Run prints "ok" if the server answers /healthz with 200, and otherwise returns an error.
func (c *healthCommand) Run(command *kong.Context, p console.Process, flags config.Flags) error {
	if err := config.LoadSubset(command, p, flags); err != nil {
		return err
	}
	// The certificate names the public host and not this address, and nothing secret is sent.
	transport := &http.Transport{TLSClientConfig: &tls.Config{InsecureSkipVerify: true}, DisableKeepAlives: true}
	target := c.BindAddr.LocalURL(bool(c.EnableHTTPS) || len(c.AcmeDomains) > 0).JoinPath("healthz")
	response, err := (&http.Client{Transport: transport, Timeout: healthTimeout}).Get(target.String())
	if err != nil {
		return fmt.Errorf("the server does not answer: %w", err)
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return fmt.Errorf("%s answered with status %d", target, response.StatusCode)
	}
	_, err = fmt.Fprintln(p.Stdout, "ok")
	return err
}
