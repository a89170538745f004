package recordlog

import (
	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/cache/internal/index"
)

// Salvage adds to the log the records that can still be read from an index file which is about to
// be given up, since the log may be behind it or may not have been written yet. From an index that
// is older than the log it takes only the blobs that the log lacks and whose files exist.
func (l *Log) Salvage(indexPath string, exists func(path string) bool) {
	sequence, _ := index.SalvageSequence(indexPath)
	isOlder := sequence < l.Head().Sequence
	var logged Records
	var found []Change
	shard := -1
	index.Salvage(indexPath, func(r *blob.Record) {
		if int(r.Hash[0]) != shard {
			l.Append(0, found)
			shard, found = int(r.Hash[0]), nil
			logged, _ = l.Read(r.Hash[0]) // a log that cannot be read knows nothing
		}
		if known := logged[r.Hash]; !index.SameRecord(known, r) && (!isOlder || known == nil && exists(r.Path())) {
			found = append(found, Change{r.Hash, r})
		}
	})
	l.Append(0, found)
}
