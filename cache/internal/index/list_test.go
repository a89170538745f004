package index

import (
	"errors"
	"path/filepath"
	"testing"

	"github.com/drupe-cache/drupe/internal/test/testkit"
)

func TestLastBeforeCrossesPagesThatItsTransactionHasEmptied(t *testing.T) {
	const count = 1000
	x, err := Open(filepath.Join(t.TempDir(), "index.db"), nil)
	testkit.Must(t, err)
	defer x.Close()
	key := func(i int64) []byte { return Position{Time: i}.Key(nil) }
	testkit.Must(t, x.Write(func(tables Tables) (_ bool, err error) {
		for i := range int64(count) {
			err = errors.Join(err, tables.Table(TableTrash).Put(key(i), nil))
		}
		return true, err
	}))
	for _, keepsLast := range []bool{true, false} {
		testkit.Must(t, x.Write(func(tables Tables) (_ bool, err error) {
			from, next := End, int64(count-1)
			if keepsLast {
				from, next = Position{Time: next}, next-1
			}
			for at, more := tables.LastBefore(TableTrash, from); more; at, more = tables.LastBefore(TableTrash, from) {
				if at.Time != next {
					t.Errorf("got %d, want %d", at.Time, next)
				}
				err, next = errors.Join(err, tables.Table(TableTrash).Delete(key(at.Time))), next-1
			}
			if next != -1 {
				t.Errorf("stopped before %d", next)
			}
			return false, err
		}))
	}
}
