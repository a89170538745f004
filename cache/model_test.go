package cache

import (
	"cmp"
	"flag"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/drupe-cache/drupe/cache/internal/blob"
)

// model is the store's contract written the slow, plain way.
type model struct {
	options Options
	now     func() time.Time
	queue   []*modelBlob // oldest first
	// blocked has the quarantined blob, or nil, by its contents.
	blocked map[string]*modelBlob
	trash   []*modelBlob // in the order in which they came
	ticks   int
}

type modelBlob struct {
	data                []byte
	stored, trashed     time.Time
	place, placeInTrash int
	claims              map[Owner]time.Time // nil for a cached copy
}

func (m *model) find(data []byte) *modelBlob { return findIn(m.queue, data) }

// findAny looks in the trash too.
func (m *model) findAny(data []byte) *modelBlob { return findIn(slices.Concat(m.queue, m.trash), data) }

func findIn(blobs []*modelBlob, data []byte) *modelBlob {
	for _, b := range blobs {
		if slices.Equal(b.data, data) {
			return b
		}
	}
	return nil
}

func (m *model) remove(gone *modelBlob) {
	m.queue = slices.DeleteFunc(m.queue, func(b *modelBlob) bool { return b == gone })
	m.trash = slices.DeleteFunc(m.trash, func(b *modelBlob) bool { return b == gone })
}

func (m *model) fits(blobs []*modelBlob) bool {
	size := 0
	for _, b := range blobs {
		size += len(b.data)
	}
	return (m.options.MaxBytes == 0 || int64(size) <= m.options.MaxBytes) &&
		(m.options.MaxFiles == 0 || int64(len(blobs)) <= m.options.MaxFiles)
}

func (m *model) dropExpired(b *modelBlob) (noneLeft bool) {
	maps.DeleteFunc(b.claims, func(_ Owner, end time.Time) bool { return !end.IsZero() && !end.After(m.now()) })
	return b.claims != nil && len(b.claims) == 0
}

func (m *model) expire() {
	for _, b := range slices.Clone(m.queue) {
		if m.dropExpired(b) {
			m.remove(b)
		} else if m.isAged(b) {
			m.evict(b)
		}
	}
	for _, b := range slices.Clone(m.trash) {
		if m.dropExpired(b) || m.now().Sub(b.trashed) >= m.options.TrashTime {
			m.remove(b)
		}
	}
}

func (m *model) isAged(b *modelBlob) bool {
	maxAge := m.options.MaxAge
	if isCopy(b) && m.options.MaxCopyAge != nil {
		maxAge = *m.options.MaxCopyAge
	}
	return maxAge > 0 && m.now().Sub(b.stored) >= maxAge
}

// startWith is what a start with other limits does.
func (m *model) startWith(options Options) {
	isLooser := func(now, before int64) bool { return before != 0 && (now == 0 || now > before) }
	looser := isLooser(options.MaxBytes, m.options.MaxBytes) || isLooser(options.MaxFiles, m.options.MaxFiles) || isLooser(int64(options.MaxAge), int64(m.options.MaxAge))
	m.options = options
	for _, b := range slices.Backward(slices.Clone(m.trash)) {
		if !looser || m.isAged(b) || !m.fitsBeside(isUpload, b) && (!m.isListed(b) || !m.fitsBeside(m.isListed, b)) {
			continue
		}
		m.remove(b)
		b.trashed, m.queue = time.Time{}, append(m.queue, b)
		slices.SortFunc(m.queue, func(a, b *modelBlob) int { return a.place - b.place })
		for !m.fits(m.queue) && slices.ContainsFunc(m.queue, isCopy) {
			m.remove(m.queue[slices.IndexFunc(m.queue, isCopy)])
		}
	}
	discard := func(b *modelBlob) {
		if m.remove(b); isUpload(b) && options.TrashTime > 0 {
			m.ticks++
			b.trashed, b.placeInTrash, m.trash = m.now(), m.ticks, append(m.trash, b)
		}
	}
	for _, b := range slices.Clone(m.queue) {
		if m.isAged(b) {
			discard(b)
		}
	}
	for !m.fits(m.queue) {
		discard(m.victim())
	}
}

func (m *model) put(data []byte, claim *Claim) error {
	b, added := m.findAny(data), &modelBlob{data: data}
	held := m.find(data) != nil
	_, blocked := m.blocked[string(data)]
	switch {
	case !m.fits([]*modelBlob{added}):
		return ErrTooLarge
	case blocked:
		return ErrBlocked
	case claim != nil && claim.Unlisted && (!held || isCopy(b)) && !m.fitsBeside(m.isListed, added):
		return ErrNoSpace
	case m.overQuota(data, claim):
		return ErrQuota
	case claim == nil && held:
		return nil
	case claim == nil && (b != nil || !m.hasRoomForCopy(added)):
		return ErrNoSpace
	case b == nil:
		b = added
	}
	if claim != nil {
		if b.claims == nil {
			b.claims = map[Owner]time.Time{}
		}
		end, held := b.claims[claim.Owner]
		shortens := held && !claim.Expires.IsZero() && (end.IsZero() || end.After(claim.Expires))
		if claim.Owner != (Owner{}) && !claim.KeepLonger || !shortens {
			b.claims[claim.Owner] = claim.Expires
		}
	}
	m.enqueue(b)
	return nil
}

func isCopy(b *modelBlob) bool { return b.claims == nil }

func isUpload(b *modelBlob) bool { return !isCopy(b) }

func (m *model) isListed(b *modelBlob) bool {
	return m.options.ProtectUploads && slices.ContainsFunc(m.options.Listed, func(owner Owner) bool { _, held := b.claims[owner]; return held })
}

// fitsBeside reports whether b fits once only the blobs that stay are left.
func (m *model) fitsBeside(stays func(*modelBlob) bool, b *modelBlob) bool {
	return m.fits(append(slices.DeleteFunc(slices.Clone(m.queue), func(other *modelBlob) bool { return !stays(other) }), b))
}

func (m *model) hasRoomForCopy(b *modelBlob) bool {
	return !m.options.ProtectUploads || m.fitsBeside(isUpload, b)
}

func (m *model) victim() *modelBlob {
	for _, goesFirst := range []func(*modelBlob) bool{isCopy, func(b *modelBlob) bool { return !m.isListed(b) }} {
		if i := slices.IndexFunc(m.queue, goesFirst); i >= 0 && m.options.ProtectUploads {
			return m.queue[i]
		}
	}
	return m.queue[0]
}

func (m *model) enqueue(b *modelBlob) {
	m.remove(b)
	m.ticks++
	b.stored, b.place, m.queue = m.now(), m.ticks, append(m.queue, b)
	for !m.fits(m.queue) {
		m.evict(m.victim())
	}
}

// evict puts a blob back in the trash if an upload has taken it from there, and its time is not up.
func (m *model) evict(b *modelBlob) {
	if m.remove(b); m.now().Sub(b.trashed) < m.options.TrashTime {
		m.trash = append(m.trash, b)
		slices.SortFunc(m.trash, func(a, b *modelBlob) int { return a.placeInTrash - b.placeInTrash })
	}
}

func (m *model) overQuota(data []byte, claim *Claim) bool {
	if claim == nil || claim.Quota == 0 || claim.Owner == (Owner{}) {
		return false
	}
	total, files := len(data), int64(1)
	for _, b := range m.queue {
		if _, held := b.claims[claim.Owner]; held && slices.Equal(b.data, data) {
			return false
		} else if held {
			total, files = total+len(b.data), files+1
		}
	}
	return int64(total) > claim.Quota || m.options.MaxFiles > 0 && files > m.options.MaxFiles/2
}

func (m *model) block(data []byte, discard bool) {
	kept := cmp.Or(m.findAny(data), m.blocked[string(data)])
	if m.remove(kept); discard {
		kept = nil
	}
	m.blocked[string(data)] = kept
}

func (m *model) unblock(data []byte) (restored bool, err error) {
	b, blocked := m.blocked[string(data)]
	if b != nil && !m.fits([]*modelBlob{b}) {
		return false, ErrTooLarge
	}
	if delete(m.blocked, string(data)); !blocked {
		return false, ErrNotBarred
	}
	if b == nil || m.dropExpired(b) || isCopy(b) && !m.hasRoomForCopy(b) {
		return false, nil
	}
	b.trashed = time.Time{}
	m.enqueue(b)
	return true, nil
}

func (m *model) release(data []byte, owner Owner) error {
	b := m.findAny(data)
	if b == nil {
		return ErrNotFound
	}
	if _, held := b.claims[owner]; !held || owner == (Owner{}) {
		if m.find(data) == nil {
			return ErrNotFound
		}
		return ErrNotOwner
	}
	if delete(b.claims, owner); len(b.claims) == 0 {
		m.remove(b)
	}
	return nil
}

// forgetOwners is what losing both the index and the record log does.
func (m *model) forgetOwners() {
	for _, b := range m.queue {
		var longest time.Time
		if ends := slices.SortedFunc(maps.Values(b.claims), time.Time.Compare); len(ends) > 0 && !ends[0].IsZero() {
			longest = ends[len(ends)-1]
		}
		b.claims, b.trashed = map[Owner]time.Time{{}: longest}, time.Time{}
	}
}

// Run it with -rapid.seed=N -rapid.checks=N to look further.
func TestStoreAgreesWithModel(t *testing.T) {
	if flag.Lookup("rapid.seed").Value.String() == "0" {
		must(t, flag.Set("rapid.seed", "24242"))
	}
	var pool [][]byte
	for _, size := range []int{0, 20, 50, 100, 101, 150, 260, 420} {
		pool = append(pool, blobData("pool", size))
	}
	anyBlob := rapid.Map(rapid.IntRange(0, len(pool)-1), func(i int) []byte { return pool[i] })
	anyOwner := rapid.SampledFrom([]Owner{alice, bob, {}})
	anyList := rapid.SampledFrom([][]Owner{nil, {alice}, {bob, {}}})
	newDir := t.TempDir

	rapid.Check(t, func(t *rapid.T) {
		r := openRig(t, Options{
			Path:     newDir(),
			MaxBytes: rapid.SampledFrom([]int64{400, 700, 0}).Draw(t, "max bytes"),
			MaxFiles: rapid.SampledFrom([]int64{3, 5, 0}).Draw(t, "max files"),
			// The half second keeps the nanoseconds that order one instant's blobs from deciding their age.
			MaxAge:         rapid.SampledFrom([]time.Duration{0, 20500 * time.Millisecond}).Draw(t, "max age"),
			MaxCopyAge:     rapid.SampledFrom([]*time.Duration{nil, new(time.Duration), new(9500 * time.Millisecond)}).Draw(t, "max copy age"),
			TrashTime:      rapid.SampledFrom([]time.Duration{time.Hour, 15500 * time.Millisecond, 0}).Draw(t, "trash time"),
			ProtectUploads: rapid.Bool().Draw(t, "protect uploads"),
			Listed:         anyList.Draw(t, "listed"),
			HotBytes:       rapid.SampledFrom([]int64{1 << 20, 0}).Draw(t, "hot bytes"),
		})
		m := &model{options: r.options, now: r.clock.Now, blocked: map[string]*modelBlob{}}
		put := func(data []byte, claim *Claim) {
			held := m.find(data) != nil
			_, created, err := r.tryPut(data, "", claim)
			if wantErr(t, err, m.put(data, claim)); err == nil && created == held {
				t.Fatalf("created is %v for a blob held %v", created, held)
			}
		}
		anyClaim := func(t *rapid.T) *Claim {
			claim := by(anyOwner.Draw(t, "owner"))
			if life := rapid.IntRange(0, 15).Draw(t, "life"); life > 0 && rapid.Bool().Draw(t, "expires") {
				claim = r.expiring(claim.Owner, time.Duration(life)*time.Second)
			}
			claim.KeepLonger = rapid.Bool().Draw(t, "keep longer")
			claim.Unlisted = !slices.Contains(r.options.Listed, claim.Owner)
			claim.Quota = rapid.SampledFrom([]int64{0, 0, 170, 300}).Draw(t, "quota")
			return claim
		}
		upload := func(t *rapid.T) { put(anyBlob.Draw(t, "blob"), anyClaim(t)) }
		slips := &slips{r: r, m: m, anyBlob: anyBlob, aside: newDir()}
		t.Repeat(map[string]func(*rapid.T){
			"upload":       upload,
			"upload again": upload,
			"fetch":        func(t *rapid.T) { put(anyBlob.Draw(t, "blob"), nil) },
			"fetch a small one": func(t *rapid.T) {
				data := anyBlob.Draw(t, "blob")
				must(t, r.KeepCopy(hashOf(data), data, "", nil, func(Info) {}))
				r.pending.Flush()
				_ = m.put(data, nil) // a refusal is only logged
			},
			"claim": func(t *rapid.T) {
				data, claim, want := anyBlob.Draw(t, "blob"), anyClaim(t), ErrNotFound
				if m.find(data) != nil {
					want = m.put(data, claim)
				}
				_, err := r.Claim(hashOf(data), *claim)
				wantErr(t, err, want)
			},
			"release": func(t *rapid.T) {
				data, owner := anyBlob.Draw(t, "blob"), anyOwner.Draw(t, "owner")
				wantErr(t, r.Release(hashOf(data), owner), m.release(data, owner))
			},
			"remove": func(t *rapid.T) {
				data := anyBlob.Draw(t, "blob")
				want := ErrNotFound
				if b := m.findAny(data); b != nil {
					m.remove(b)
					want = nil
				}
				wantErr(t, r.Remove(hashOf(data)), want)
			},
			"block or unblock": func(t *rapid.T) {
				data := anyBlob.Draw(t, "blob")
				if _, blocked := m.blocked[string(data)]; blocked == (rapid.IntRange(0, 4).Draw(t, "needlessly") < 4) {
					restored, err := r.Unblock(hashOf(data))
					want, wantedErr := m.unblock(data)
					if wantErr(t, err, wantedErr); restored != want {
						t.Fatalf("restored is %v", restored)
					}
					return
				}
				r.cleanUp() // or a blob that has ended would be quarantined too
				discard := rapid.Bool().Draw(t, "discard")
				_, err := r.Block(hashOf(data), Decision{}, discard)
				must(t, err)
				m.block(data, discard)
			},
			"wait": func(t *rapid.T) {
				r.clock.Advance(time.Duration(rapid.IntRange(1, 12).Draw(t, "seconds")) * time.Second)
				m.expire()
			},
			"clean up": func(*rapid.T) {
				r.cleanUp()
				r.expect(m.contents()...)
			},
			"restart": slips.restart,
			"change the limits": func(t *rapid.T) {
				r.cleanUp() // or a looser age limit would save blobs that have ended
				r.options.MaxBytes = rapid.SampledFrom([]int64{0, 0, 700, 400, 110}).Draw(t, "max bytes")
				r.options.MaxFiles = rapid.SampledFrom([]int64{0, 0, 5, 2}).Draw(t, "max files")
				r.options.MaxAge = rapid.SampledFrom([]time.Duration{0, 0, 20500 * time.Millisecond, 3500 * time.Millisecond}).Draw(t, "max age")
				r.options.Listed = anyList.Draw(t, "listed")
				r.restartLater()
				r.cleanUp()
				m.startWith(r.options)
			},
			"lose the shards":       slips.loseShards,
			"flip a byte in a file": slips.damageFile,
			"":                      func(t *rapid.T) { expectModel(t, r, m, pool) },
		})
	})
}

func (m *model) contents() (blobs [][]byte) {
	for _, b := range m.queue {
		blobs = append(blobs, b.data)
	}
	return blobs
}

// expectModel allows ended blobs to be on disk still, but not to be seen.
func expectModel(t *rapid.T, r *rig, m *model, pool [][]byte) {
	var order []Hash
	for _, data := range m.contents() {
		order = append(order, hashOf(data))
	}
	if got := r.listed(Query{}); !slices.Equal(got, order) {
		t.Fatalf("the order is %.6s, want %.6s", got, order)
	}
	for _, data := range pool {
		b := m.find(data)
		if b == nil {
			r.mustLack(data)
			b = &modelBlob{}
		} else {
			r.mustHold(data)
		}
		for _, owner := range []Owner{alice, bob} {
			if _, held := b.claims[owner]; held != slices.Contains(r.listed(Query{Owner: &owner}), hashOf(data)) {
				t.Fatalf("owner %d's list is wrong about %.6s", owner[0], hashOf(data))
			}
		}
	}
	r.expectInTrash(len(m.trash))
	if onDisk := r.expectConsistent(); !r.limits.disk.Allows(onDisk) {
		t.Fatalf("the folder holds %+v", onDisk)
	}
}

// expectInTrash checks the number of blobs in the trash. Those whose time is up may wait there for a cleanup.
func (r *rig) expectInTrash(want int) {
	if r.Stats().Trash.Files != int64(want) {
		r.cleanUp()
	}
	files, _ := os.ReadDir(filepath.Join(r.options.Path, blob.TrashDir))
	if counted := r.Stats().Trash.Files; counted != int64(want) || len(files) != want {
		r.t.Fatalf("the trash has %d files and counts %d, want %d", len(files), counted, want)
	}
}
