package origin

import (
	"bytes"
	"compress/gzip"
	"net/http"
	"path"
	"strings"
	"sync/atomic"
	"time"

	"github.com/drupe-cache/drupe/internal/test/testkit"
)

// Serve answers any path with data, in ranges too, and declares no type.
func Serve(data []byte) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if w.Header().Get("Content-Type") == "" {
			w.Header().Set("Content-Type", "application/octet-stream")
		}
		http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(data))
	}
}

// Hold serves blobs by their hashes, in any folder.
func Hold(blobs ...[]byte) http.HandlerFunc {
	held := map[string][]byte{}
	for _, data := range blobs {
		held[testkit.Hex(data)] = data
	}
	return func(w http.ResponseWriter, r *http.Request) {
		hash, _, _ := strings.Cut(path.Base(r.URL.Path), ".")
		if data, ok := held[hash]; ok {
			Serve(data)(w, r)
		} else {
			http.NotFound(w, r)
		}
	}
}

// Lie serves data with its last byte changed.
func Lie(data []byte) http.HandlerFunc {
	return Serve(append(bytes.Clone(data[:len(data)-1]), ^data[len(data)-1]))
}

// Hang never answers.
func Hang(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() }

// Status answers with no body. headers are names and values in turn.
func Status(status int, headers ...string) http.HandlerFunc {
	return With(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(status) }, headers...)
}

// With adds headers, given as names and values in turn.
func With(next http.HandlerFunc, headers ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		for i := 0; i < len(headers); i += 2 {
			w.Header().Set(headers[i], headers[i+1])
		}
		next(w, r)
	}
}

// RedirectTo sends each request to the same path on another server.
func RedirectTo(server string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) { http.Redirect(w, r, server+r.URL.Path, http.StatusFound) }
}

// Compress serves data as gzip, asked for or not. Its ranges count compressed bytes.
func Compress(data []byte) http.HandlerFunc {
	var packed bytes.Buffer
	writer, _ := gzip.NewWriterLevel(&packed, gzip.BestSpeed)
	_, _ = writer.Write(data)
	_ = writer.Close()
	return With(Serve(packed.Bytes()), "Content-Encoding", "gzip")
}

// InTurn gives each request to the next handler, and all that are left to the last.
func InTurn(handlers ...http.HandlerFunc) http.HandlerFunc {
	var count atomic.Int32
	return func(w http.ResponseWriter, r *http.Request) { handlers[min(int(count.Add(1)), len(handlers))-1](w, r) }
}

// IgnoreRange sends the whole whatever is asked.
func IgnoreRange(next http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		r.Header.Del("Range")
		next(w, r)
	}
}

// OmitLength sends bodies in chunks.
func OmitLength(next http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) { next(lengthless{w}, r) }
}

type lengthless struct{ http.ResponseWriter }

func (l lengthless) Unwrap() http.ResponseWriter { return l.ResponseWriter }

func (l lengthless) WriteHeader(status int) {
	l.Header().Del("Content-Length")
	l.ResponseWriter.WriteHeader(status)
	_ = http.NewResponseController(l).Flush()
}

// Wait holds an answer back until the gate is closed.
func Wait(gate <-chan struct{}, next http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		pass(r, gate)
		next(w, r)
	}
}

func pass[T any](r *http.Request, gate <-chan T) {
	select {
	case <-gate:
	case <-r.Context().Done():
		panic(http.ErrAbortHandler)
	}
}

// Pause stops each body after count bytes until the gate is closed, which a nil one never is.
func Pause(count int, gate <-chan struct{}, next http.HandlerFunc) http.HandlerFunc {
	return interrupt(count, next, func(r *http.Request) int {
		pass(r, gate)
		return 1 << 30
	})
}

// Cut drops the connection after count bytes of each body.
func Cut(count int, next http.HandlerFunc) http.HandlerFunc {
	return interrupt(count, next, func(*http.Request) int { panic(http.ErrAbortHandler) })
}

// Drip sends a byte at a time after count bytes of each body.
func Drip(count int, next http.HandlerFunc) http.HandlerFunc {
	return interrupt(count, next, func(r *http.Request) int {
		pass(r, time.After(2*time.Millisecond))
		return 1
	})
}

// interrupt calls more when count bytes are sent and others are left, to learn how many to send next.
func interrupt(count int, next http.HandlerFunc, more func(*http.Request) int) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) { next(&interrupted{w, r, count, more}, r) }
}

type interrupted struct {
	http.ResponseWriter
	request *http.Request
	left    int
	more    func(*http.Request) int
}

func (i *interrupted) Unwrap() http.ResponseWriter { return i.ResponseWriter }

func (i *interrupted) Write(p []byte) (done int, err error) {
	for done < len(p) && err == nil {
		if i.left == 0 {
			_ = http.NewResponseController(i).Flush()
			i.left = i.more(i.request)
		}
		var n int
		n, err = i.ResponseWriter.Write(p[done:min(len(p), done+i.left)])
		done, i.left = done+n, i.left-n
	}
	return done, err
}
