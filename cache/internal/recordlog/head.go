package recordlog

import (
	"bytes"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
)

// The file "head" begins with one line of fixed length, which is a Head. The intents of the batch
// under way follow it, each as the Head's sequence number on a line of its own and then a change.
// Nothing is truncated: a new sequence number makes the intents before it void.

const (
	// Format is the format of the log that this version of Drupe writes.
	Format = 1

	headName = "head"
	headLine = "%04d %020d %d"
	// headSize is the length of that line, with its checksum.
	headSize = int64(len("0001 00000000000000000000 0 00000000\n"))
)

// Head says how far the log has got.
type Head struct {
	// Sequence is that of the index's last commit. An index with a lower one is older than the log.
	Sequence int64
	// Complete is set once every record of the index has been written to the log.
	Complete bool
}

func (h Head) encode() []byte {
	complete := 0
	if h.Complete {
		complete = 1
	}
	return withChecksum(fmt.Appendf(nil, headLine, Format, h.Sequence, complete))
}

// withChecksum returns a line with these fields and their CRC-32.
func withChecksum(fields []byte) []byte {
	return fmt.Appendf(nil, "%s %08x\n", fields, crc32.ChecksumIEEE(fields))
}

// ReadHead returns the Head of the log in dir. It is zero if the file is missing or damaged, and
// there is an error if the log has a newer format.
func ReadHead(dir string) (Head, error) {
	head, _, err := readHead(dir)
	return head, err
}

// ReadUnfinished returns the intents in the log in dir that no commit has followed yet.
func ReadUnfinished(dir string) ([]Change, error) {
	_, unfinished, err := readHead(dir)
	return unfinished, err
}

// readHead is ReadHead, and also returns the intents that no commit has followed.
func readHead(dir string) (head Head, unfinished []Change, err error) {
	text, err := readFile(filepath.Join(dir, headName))
	if err != nil {
		return Head{}, nil, err
	}
	lines := bytes.Split(text, []byte("\n"))
	fields := lines[0][:max(bytes.LastIndexByte(lines[0], ' '), 0)]
	if !bytes.HasPrefix(text, withChecksum(fields)) {
		return Head{}, nil, nil
	}
	var format, complete int
	_, _ = fmt.Sscanf(string(fields), "%d %d %d", &format, &head.Sequence, &complete)
	if format > Format {
		return Head{}, nil, fmt.Errorf("%s has format %d and this version of Drupe reads format %d; use a newer version", dir, format, Format)
	}
	head.Complete = complete == 1
	for i := 2; i < len(lines); i++ {
		if c, ok := parseLine(lines[i]); ok && string(lines[i-1]) == strconv.FormatInt(head.Sequence, 10) {
			unfinished = append(unfinished, c)
		}
	}
	return head, unfinished, nil
}

// BeginIntents begins a batch, whose intents are written over those of the last.
func (l *Log) BeginIntents() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.intentBytes = 0
}

// Intend notes that a blob's files are about to be renamed or removed, and what its record will
// then be. If the process dies before the batch is committed, the next Log has it as Unfinished.
func (l *Log) Intend(c Change) {
	l.mu.Lock()
	defer l.mu.Unlock()
	text := appendLine(strconv.AppendInt(nil, l.head.Sequence, 10), c)
	l.writeHeadFile(text, headSize+l.intentBytes)
	l.intentBytes += int64(len(text))
}

// Unfinished returns the intents that Open found and no commit has followed. Whether their files were
// touched is for the caller to find out.
func (l *Log) Unfinished() []Change {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.unfinished
}

// noticeRemoval makes the log incomplete if someone has removed it, so that it is written again.
func (l *Log) noticeRemoval() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if _, err := os.Stat(filepath.Join(l.dir, headName)); errors.Is(err, fs.ErrNotExist) && l.headFile != nil {
		_ = l.headFile.Close()
		l.headFile, l.head.Complete = nil, false
	}
}

// Head returns how far the log has got.
func (l *Log) Head() Head {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.head
}

// MarkComplete records that every record of the index is in the log.
func (l *Log) MarkComplete() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.head.Complete = true
	l.writeHeadFile(l.head.encode(), 0)
}

// writeHeadFile writes to the file "head", which it opens if need be. A failure is ignored:
// it matters only if a crash follows, and a full disk must not stop deletes. The caller holds l.mu.
func (l *Log) writeHeadFile(text []byte, offset int64) {
	if l.headFile == nil {
		file, err := create(filepath.Join(l.dir, headName), os.O_WRONLY)
		if err != nil {
			return
		}
		l.headFile = file
		_, _ = file.WriteAt(l.head.encode(), 0)
	}
	_, _ = l.headFile.WriteAt(text, offset)
}
