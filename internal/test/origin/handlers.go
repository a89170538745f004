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

// Serve answers any path with data, and honours Range. The type is application/octet-stream unless
// one is already set.
func Serve(data []byte) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if w.Header().Get("Content-Type") == "" {
			w.Header().Set("Content-Type", "application/octet-stream")
		}
		http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(data))
	}
}

// Hold serves each blob at any path whose last element is its hash, with or without an extension.
// Other paths get 404.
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

// Status answers with the status and no body. headers are alternating names and values.
func Status(status int, headers ...string) http.HandlerFunc {
	return With(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(status) }, headers...)
}

// With sets response headers, given as alternating names and values, and then calls next.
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

// InTurn gives the first request to the first handler, the second to the second, and so on. The
// last handler gets all the rest.
func InTurn(handlers ...http.HandlerFunc) http.HandlerFunc {
	var count atomic.Int32
	return func(w http.ResponseWriter, r *http.Request) { handlers[min(int(count.Add(1)), len(handlers))-1](w, r) }
}

// IgnoreRange removes the Range header, so that next sends the whole body.
func IgnoreRange(next http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		r.Header.Del("Range")
		next(w, r)
	}
}

// OmitLength makes next answer with chunked encoding, and no Content-Length.
func OmitLength(next http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) { next(chunkedWriter{w}, r) }
}

// chunkedWriter drops Content-Length, and flushes the headers so that net/http cannot add it back.
type chunkedWriter struct{ http.ResponseWriter }

func (l chunkedWriter) Unwrap() http.ResponseWriter { return l.ResponseWriter }

func (l chunkedWriter) WriteHeader(status int) {
	l.Header().Del("Content-Length")
	l.ResponseWriter.WriteHeader(status)
	_ = http.NewResponseController(l).Flush()
}

// Wait calls next only once the gate is closed.
func Wait(gate <-chan struct{}, next http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		awaitGate(r, gate)
		next(w, r)
	}
}

// awaitGate waits for the gate, and aborts the handler if the client leaves first.
func awaitGate[T any](r *http.Request, gate <-chan T) {
	select {
	case <-gate:
	case <-r.Context().Done():
		panic(http.ErrAbortHandler)
	}
}

// Pause stops each body after count bytes, until the gate is closed. With a nil gate it never goes
// on.
func Pause(count int, gate <-chan struct{}, next http.HandlerFunc) http.HandlerFunc {
	return interrupt(count, next, func(r *http.Request) int {
		awaitGate(r, gate)
		return 1 << 30
	})
}

// Cut drops the connection after count bytes of each body.
func Cut(count int, next http.HandlerFunc) http.HandlerFunc {
	return interrupt(count, next, func(*http.Request) int { panic(http.ErrAbortHandler) })
}

// Drip sends the first count bytes of each body at once, and then a byte every 2 ms.
func Drip(count int, next http.HandlerFunc) http.HandlerFunc {
	return interrupt(count, next, func(r *http.Request) int {
		awaitGate(r, time.After(2*time.Millisecond))
		return 1
	})
}

// interrupt lets next send count bytes, and then calls more, which may wait or panic. more returns
// how many bytes to send before it is called again.
func interrupt(count int, next http.HandlerFunc, more func(*http.Request) int) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) { next(&interruptingWriter{w, r, count, more}, r) }
}

// interruptingWriter is the ResponseWriter of interrupt. left is the bytes until the next call of
// more.
type interruptingWriter struct {
	http.ResponseWriter
	request *http.Request
	left    int
	more    func(*http.Request) int
}

func (i *interruptingWriter) Unwrap() http.ResponseWriter { return i.ResponseWriter }

func (i *interruptingWriter) Write(p []byte) (done int, err error) {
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
