package s3_test

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/drupe-cache/drupe/internal/s3"
	"github.com/drupe-cache/drupe/internal/test/gateway"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var (
	must  = testkit.Must
	large = testkit.Bytes("large", 33<<20)
)

func contentOf(data []byte) s3.Content {
	return s3.Content{From: bytes.NewReader(data), Size: int64(len(data)), SHA256: sha256.Sum256(data), Type: "video/mp4"}
}

func wantErr(t *testing.T, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Fatalf("got error %v, want %v", got, want)
	}
}

func TestLargeObjectGoesInPartsAndIsReadInRanges(t *testing.T) {
	server := gateway.Start(t)
	tap := server.Tap()
	var parts atomic.Int32
	tap.Set(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if r.URL.Query().Has("partNumber") && parts.Add(1) == 2 {
			_, _ = io.Copy(io.Discard, r.Body)
			w.WriteHeader(http.StatusServiceUnavailable)
		} else {
			next.ServeHTTP(w, r)
		}
	})
	bucket, size := gateway.Open(t, tap.URL, 0), int64(len(large))
	must(t, upload(t.Context(), bucket, "a/large", contentOf(large)))
	if parts.Load() != 4 || server.Parts() != 0 {
		t.Errorf("%d parts were sent, and %d are left", parts.Load(), server.Parts())
	}
	for _, span := range [][2]int64{{0, size}, {0, 1}, {16<<20 - 5, 16<<20 + 5}, {size - 1, size}} {
		body, err := bucket.Stream(t.Context(), "a/large", span[0], span[1], size)
		must(t, err)
		got, err := io.ReadAll(body)
		if must(t, errors.Join(err, body.Close())); !bytes.Equal(got, large[span[0]:span[1]]) {
			t.Errorf("%v gave %d other bytes", span, len(got))
		}
	}
	_, err := bucket.Stream(t.Context(), "a/absent", 0, 1, 1)
	wantErr(t, err, s3.ErrNotFound)
}

func TestWrongBytesAreNeverStored(t *testing.T) {
	server := gateway.Start(t)
	tap := server.Tap()
	bucket := gateway.Open(t, tap.URL, 0)
	for _, data := range [][]byte{large[:100], large} {
		rotten := contentOf(data)
		rotten.SHA256[0]++
		tap.Set(nil)
		wantErr(t, upload(t.Context(), bucket, "a/rotten", rotten), s3.ErrMismatch)

		tap.Set(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
			if body, _ := io.ReadAll(r.Body); r.Method == http.MethodPut {
				body[0]++
				r.Body = io.NopCloser(bytes.NewReader(body))
			}
			next.ServeHTTP(w, r)
		})
		wantErr(t, upload(t.Context(), bucket, "a/garbled", contentOf(data)), s3.ErrUnavailable)
	}
	if keys := server.Keys(""); len(keys) > 0 {
		t.Errorf("the bucket has %q", keys)
	}
}

func TestAbandonedPartsAreDroppedAndOthersLeft(t *testing.T) {
	server := gateway.Start(t)
	tap := server.Tap()
	tap.Set(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if r.URL.Query().Has("uploadId") && r.Method != http.MethodPut { // as if the sender had died before the end
			w.WriteHeader(http.StatusForbidden)
		} else {
			next.ServeHTTP(w, r)
		}
	})
	dying, bucket := gateway.Open(t, tap.URL, 0), gateway.Open(t, server.URL, 0)
	for _, key := range []string{"ours", "another program's"} {
		wantErr(t, upload(t.Context(), dying, key, contentOf(large[:17<<20])), s3.ErrUnavailable)
	}
	for _, step := range []struct {
		since time.Duration
		left  int
	}{{-time.Minute, 4}, {time.Minute, 2}} {
		must(t, bucket.AbortAbandoned(t.Context(), time.Now().Add(step.since), func(key string) bool { return key == "ours" }))
		if left := server.Parts(); left != step.left {
			t.Errorf("%d parts are left, want %d", left, step.left)
		}
	}
}

func TestSilentStoreEndsEveryCallAndIsFoundAgain(t *testing.T) {
	server := gateway.Start(t)
	tap := server.Tap()
	bucket := gateway.Open(t, tap.URL, time.Second)
	ctx := t.Context()
	for name, call := range map[string]func() error{
		"list":   func() error { _, err := bucket.List(ctx, "a", ""); return err },
		"upload": func() error { return upload(ctx, bucket, "a", contentOf(large[:1000])) },
		"stream": func() error { _, err := bucket.Stream(ctx, "a", 0, 1, 1); return err },
	} {
		tap.Set(gateway.Silence)
		if err := call(); !errors.Is(err, s3.ErrUnavailable) || strings.Contains(err.Error(), "127.0.0.1") {
			t.Errorf("%s gave %v", name, err)
		}
		testkit.Eventually(t, "it is found down", func() bool { return bucket.Err() != nil })
		before := bucket.Requests()
		if wantErr(t, bucket.Write(ctx, "b", nil), s3.ErrUnavailable); bucket.Requests().Put != before.Put {
			t.Error("a bucket that is down was written to")
		}
		tap.Set(nil)
		testkit.Eventually(t, "it is back", func() bool { return bucket.Write(ctx, "b", nil) == nil })
	}
}

func TestStreamThatNobodyReadsCostsNoProbe(t *testing.T) {
	const timeout = time.Second
	server := gateway.Start(t)
	must(t, gateway.Open(t, server.URL, 0).Write(t.Context(), "a", large[:1000]))
	bucket := gateway.Open(t, server.URL, timeout)
	body, err := bucket.Stream(t.Context(), "a", 0, 1000, 1000)
	must(t, err)
	defer body.Close()
	testkit.Eventually(t, "no more is asked", func() bool {
		before := bucket.Requests()
		time.Sleep(timeout / 2)
		return bucket.Requests() == before
	})
}

func TestCancelledListingIsNotTakenForAnEmptyOne(t *testing.T) {
	store := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		_, _ = io.WriteString(w, `<ListBucketResult><IsTruncated>true</IsTruncated><NextContinuationToken>x</NextContinuationToken></ListBucketResult>`)
	}))
	defer store.Close()
	bucket, err := s3.Open(s3.Options{Endpoint: testkit.URL(t, store.URL), Name: "blobs", Region: "x"})
	must(t, err)
	defer bucket.Close()
	for wait := range 20 {
		brief, stop := context.WithTimeout(t.Context(), time.Duration(wait)*300*time.Microsecond)
		if _, err := bucket.List(brief, "", ""); err == nil {
			t.Error("an endless listing ended")
		}
		stop()
	}
}

func TestFaultsAreToldApart(t *testing.T) {
	server := gateway.Start(t)
	for want, change := range map[s3.Fault]func(*s3.Options){
		s3.BadCredentials: func(o *s3.Options) { o.SecretKey = "wrong" },
		s3.NoBucket:       func(o *s3.Options) { o.Name = "absent" },
		s3.WrongRegion:    func(o *s3.Options) { o.Region = "elsewhere" },
		s3.Outage:         func(o *s3.Options) { o.Endpoint.Scheme = "https" },
	} {
		options := s3.Options{Endpoint: testkit.URL(t, server.URL), Name: gateway.Name, AccessKey: gateway.AccessKey, SecretKey: gateway.SecretKey}
		change(&options)
		bucket, err := s3.Open(options)
		must(t, err)
		_, err = bucket.List(t.Context(), "", "")
		if failure, _ := errors.AsType[*s3.Failure](err); failure == nil || failure.Fault != want {
			t.Errorf("got %#v, want fault %d", err, want)
		}
		bucket.Close()
	}
}

func TestNowFollowsTheStoresClock(t *testing.T) {
	for _, ahead := range []time.Duration{-10 * time.Minute, 10 * time.Minute} {
		store := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Date", time.Now().Add(ahead).UTC().Format(http.TimeFormat))
		}))
		bucket, err := s3.Open(s3.Options{Endpoint: testkit.URL(t, store.URL), Name: "blobs", Region: "x"})
		must(t, err)
		must(t, bucket.Write(t.Context(), "a", nil))
		if off := time.Until(bucket.Now()) - ahead; off.Abs() > time.Minute {
			t.Errorf("it is %v off", off)
		}
		bucket.Close()
		store.Close()
	}
}

func upload(ctx context.Context, bucket *s3.Bucket, key string, content s3.Content) error {
	_, err := bucket.Upload(ctx, key, content)
	return err
}
