package recordlog

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/drupe-cache/drupe/cache/internal/blob"
	"github.com/drupe-cache/drupe/internal/test/testkit"
)

var must = testkit.Must

// change returns a change to a blob of shard 0.
func change(n byte, stored int64) Change {
	h := blob.Hash{0, n}
	return Change{h, &blob.Record{Hash: h, Stored: stored, Files: []blob.File{{Size: 1}}}}
}

func open(t *testing.T, dir string) *Log {
	l, err := Open(dir)
	must(t, err)
	t.Cleanup(l.Close)
	return l
}

func read(t *testing.T, l *Log) Records {
	records, err := l.Read(0)
	must(t, err)
	return records
}

func TestAnyBadByteCostsAtMostOneRecord(t *testing.T) {
	whole := encodeAll([]*blob.Record{change(1, 1).Record, change(2, 2).Record, change(3, 3).Record})
	for at := range whole {
		for _, bad := range []byte{0, '\n', ' ', whole[at] ^ 1} {
			text := append([]byte{}, whole...)
			text[at] = bad
			found := parseAll(text, 0).Sorted()
			for _, r := range found {
				if r.Stored != int64(r.Hash[1]) {
					t.Fatalf("%q at %d gave %+v", bad, at, r)
				}
			}
			if len(found) < 2 {
				t.Fatalf("%q at %d left %d records", bad, at, len(found))
			}
		}
	}
}

func TestAppendsAfterATornWriteAndDuringARewriteAreKept(t *testing.T) {
	l := open(t, t.TempDir())
	must(t, os.WriteFile(shardPath(l.dir, 0), appendLine(nil, change(1, 1))[:70], 0o600))
	l.Append(1, []Change{change(2, 2), change(3, 3)})
	if got := read(t, l); len(got) != 2 {
		t.Fatalf("got %v", got)
	}
	must(t, l.Rewrite(0, func(byte) ([]*blob.Record, error) {
		l.Append(2, []Change{{Hash: change(2, 0).Hash}, change(4, 4)})
		return []*blob.Record{change(1, 1).Record, change(2, 2).Record}, nil
	}))
	if got := read(t, l).Sorted(); len(got) != 2 || got[0].Stored != 1 || got[1].Stored != 4 {
		t.Errorf("got %v", got)
	}
}

func TestShardThatMissedAChangeIsRewrittenFromTheIndex(t *testing.T) {
	l := open(t, t.TempDir())
	must(t, os.Mkdir(shardPath(l.dir, 0), 0o700)) // so that the append fails
	l.Append(1, []Change{change(1, 1)})
	must(t, os.Remove(shardPath(l.dir, 0)))
	must(t, l.Compact(func(byte) ([]*blob.Record, error) { return []*blob.Record{change(1, 1).Record}, nil }))
	if got := read(t, l); len(got) != 1 {
		t.Errorf("got %v", got)
	}
}

func TestOnlyTheIntentsSinceTheLastCommitAreUnfinished(t *testing.T) {
	l := open(t, t.TempDir())
	for n := range byte(3) {
		l.Intend(change(n, 1))
	}
	l.Append(1, nil)
	l.MarkComplete()
	l.Intend(change(9, 1))
	again := open(t, l.dir)
	if got := again.Unfinished(); len(got) != 1 || got[0].Hash[1] != 9 || again.Head() != (Head{Sequence: 1, Complete: true}) {
		t.Errorf("got %v and %+v", got, again.Head())
	}
}

func TestNewerFormatIsRefused(t *testing.T) {
	dir := t.TempDir()
	must(t, os.WriteFile(filepath.Join(dir, headName), withChecksum([]byte("0002 anything")), 0o600))
	if _, err := Open(dir); err == nil || !strings.Contains(err.Error(), "use a newer version") {
		t.Errorf("got %v", err)
	}
}
