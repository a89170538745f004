package web

import "github.com/drupe-cache/drupe/cache"

// bucketStats is the part of /_stats that describes the S3 bucket.
type bucketStats struct {
	Up       bool   `json:"up"`
	Error    string `json:"error,omitempty"`
	Files    int64  `json:"files"`
	Bytes    int64  `json:"bytes"`
	MaxBytes int64  `json:"max_bytes"`
	// Complete is false while the node is still scanning the bucket, so that Files and Bytes are too
	// low.
	Complete  bool             `json:"complete"`
	Evictions int64            `json:"evictions"`
	Requests  map[string]int64 `json:"requests"`
}

// describeBucket converts the store's figures for JSON. It returns nil for nil, which means that
// there is no bucket.
func describeBucket(b *cache.BucketStats) *bucketStats {
	if b == nil {
		return nil
	}
	page := &bucketStats{
		Up: b.Down == nil, Files: b.Usage.Files, Bytes: b.Usage.Bytes, MaxBytes: b.MaxBytes, Complete: b.Complete, Evictions: b.Evictions.Total().Files,
		Requests: map[string]int64{"list": b.Requests.List, "get": b.Requests.Get, "put": b.Requests.Put, "delete": b.Requests.Delete},
	}
	if b.Down != nil {
		page.Error = b.Down.Error()
	}
	return page
}

// storeStats returns a store's Stats, with its bucket's trash added to the folder's.
func storeStats(store *cache.Store) cache.Stats {
	stats := store.Stats()
	if b := store.BucketStats(); b != nil {
		stats.Trash = cache.Usage{Bytes: stats.Trash.Bytes + b.Trash.Bytes, Files: stats.Trash.Files + b.Trash.Files}
	}
	return stats
}

func (c collector) collectBucket(sink metricsSink) {
	b := describeBucket(c.Store.BucketStats())
	if b == nil {
		return
	}
	var up int64
	if b.Up {
		up = 1
	}
	sink.gauge("bucket_up", "1 unless the S3 bucket is down.", up)
	if b.Complete {
		sink.gauge("bucket_bytes", "Bytes of the blobs in the bucket.", b.Bytes)
		sink.gauge("bucket_files", "Objects of those blobs.", b.Files)
	}
	sink.gauge("max_bucket_bytes", "S3_MAX_TOTAL_SIZE, or 0 for no limit.", b.MaxBytes)
	sink.counter("bucket_evictions_total", "Blobs that this node removed from the bucket by a limit or their expiry.", b.Evictions)
	for kind, count := range b.Requests {
		sink.counter("bucket_requests_total", "Requests to the bucket.", count, "kind", kind)
	}
}
