// Package certs supplies the server's TLS certificates: from two files, self-signed, or through ACME.
// Start chooses among them.
package certs
