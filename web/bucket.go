package web

import "github.com/drupe-cache/drupe/cache"

type bucketStats struct {
	Up       bool   `json:"up"`
	Error    string `json:"error,omitempty"`
	Files    int64  `json:"files"`
	Bytes    int64  `json:"bytes"`
	MaxBytes int64  `json:"max_bytes"`
	// Complete is false while the node is listing the bucket, and has counted only a part.
	Complete  bool             `json:"complete"`
	Evictions int64            `json:"evictions"`
	Requests  map[string]int64 `json:"requests"`
}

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

func (c collector) collectBucket(page metricsPage) {
	b := describeBucket(c.Store.BucketStats())
	if b == nil {
		return
	}
	var up int64
	if b.Up {
		up = 1
	}
	page.gauge("bucket_up", "1 unless the S3 bucket is down.", up)
	if b.Complete {
		page.gauge("bucket_bytes", "Bytes of the blobs in the bucket.", b.Bytes)
		page.gauge("bucket_files", "Objects of those blobs.", b.Files)
	}
	page.gauge("max_bucket_bytes", "S3_MAX_TOTAL_SIZE, or 0 for no limit.", b.MaxBytes)
	page.counter("bucket_evictions_total", "Blobs that this node removed from the bucket by a limit or their expiry.", b.Evictions)
	for kind, count := range b.Requests {
		page.counter("bucket_requests_total", "Requests to the bucket.", count, "kind", kind)
	}
}
