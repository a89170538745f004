package shareformat

import (
	"bufio"
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
)

// The aes128gcm coding of RFC 8188.

const (
	saltSize   = 16
	headerSize = saltSize + 4 + 1
	// overhead is a record's delimiter and tag.
	overhead = 1 + 16
	// maxRecordSize bounds the memory that a header can ask for.
	maxRecordSize = 1 << 20

	moreFollow, lastRecord = 1, 2

	// MinSize is that of a header and an empty record.
	MinSize = headerSize + overhead
)

// ErrDamaged is for bytes that were changed, reordered or cut short, or that are under another key.
var ErrDamaged = errors.New("the share does not decrypt")

func damaged(why string) error { return fmt.Errorf("%w: %s", ErrDamaged, why) }

// sequence gives each record its nonce, which is what ties it to its place.
type sequence struct {
	cipher.AEAD
	base  []byte
	count uint64
}

func newSequence(material, salt []byte) *sequence {
	block, _ := aes.NewCipher(expand(material, salt, "Content-Encoding: aes128gcm\x00", 16)) // the sizes are right
	gcm, _ := cipher.NewGCM(block)
	return &sequence{AEAD: gcm, base: expand(material, salt, "Content-Encoding: nonce\x00", gcm.NonceSize())}
}

func (s *sequence) nextNonce() []byte {
	nonce := binary.BigEndian.AppendUint64(s.base[:4:4], binary.BigEndian.Uint64(s.base[4:])^s.count)
	s.count++
	return nonce
}

// seal works in place if data has the room.
func (s *sequence) seal(data []byte, delimiter byte, padding int) []byte {
	plain := append(append(data, delimiter), make([]byte, padding)...)
	return s.Seal(plain[:0], s.nextNonce(), plain, nil)
}

// recoder reads its source in pieces of one size, and gives what convert makes of each.
type recoder struct {
	from    *bufio.Reader
	piece   []byte
	convert func(piece []byte, isLast bool) ([]byte, error)

	ready []byte
	err   error
}

func (r *recoder) Read(p []byte) (int, error) {
	for len(r.ready) == 0 {
		if r.err != nil {
			return 0, r.err
		}
		r.ready, r.err = r.next()
	}
	n := copy(p, r.ready)
	r.ready = r.ready[n:]
	return n, nil
}

// next returns io.EOF with the last piece.
func (r *recoder) next() ([]byte, error) {
	n, err := fill(r.from, r.piece)
	if err == nil {
		_, err = r.from.Peek(1)
	}
	if err != nil && err != io.EOF { //nolint:errorlint // see fill
		return nil, err
	}
	converted, failure := r.convert(r.piece[:n], err != nil)
	if failure != nil {
		return nil, failure
	}
	return converted, err
}

// fill differs from io.ReadFull in that only a bare io.EOF is the end. A source that was cut may give any other error.
func fill(from io.Reader, space []byte) (n int, err error) {
	for n < len(space) && err == nil {
		var more int
		more, err = from.Read(space[n:])
		n += more
	}
	return n, err
}

// encrypt pads the last record's data to a multiple of padTo, as far as it has room.
func encrypt(plain io.Reader, material, salt []byte, recordSize, padTo int) io.Reader {
	records, room := newSequence(material, salt), recordSize-overhead
	return &recoder{
		from: bufio.NewReader(plain), piece: make([]byte, room, recordSize),
		ready: append(binary.BigEndian.AppendUint32(bytes.Clone(salt), uint32(recordSize)), 0),
		convert: func(data []byte, isLast bool) ([]byte, error) {
			if !isLast {
				return records.seal(data, moreFollow, 0), nil
			}
			return records.seal(data, lastRecord, min((len(data)+padTo-1)/padTo*padTo, room)-len(data)), nil
		},
	}
}

// decrypt gives only authentic bytes, and io.EOF only after the last of them.
func decrypt(sealed io.Reader, material []byte) (io.Reader, error) {
	from, header := bufio.NewReader(sealed), make([]byte, headerSize)
	_, err := fill(from, header)
	if err == nil {
		_, err = from.Discard(int(header[headerSize-1])) // the key's id, which we have no use for
	}
	recordSize := binary.BigEndian.Uint32(header[saltSize:])
	switch {
	case err == io.EOF: //nolint:errorlint // see fill
		return nil, damaged("it is cut short")
	case err != nil:
		return nil, err
	case recordSize <= overhead || recordSize > maxRecordSize:
		return nil, damaged("its record size is out of range")
	}
	return &recoder{from: from, piece: make([]byte, recordSize), convert: newSequence(material, header[:saltSize]).open}, nil
}

func (s *sequence) open(record []byte, isLast bool) ([]byte, error) {
	plain, err := s.Open(record[:0], s.nextNonce(), record, nil)
	if plain = bytes.TrimRight(plain, "\x00"); err != nil || len(plain) == 0 {
		return nil, damaged("a part of it was changed, moved or cut")
	}
	switch data, delimiter := plain[:len(plain)-1], plain[len(plain)-1]; {
	case isLast && delimiter == lastRecord, !isLast && delimiter == moreFollow:
		return data, nil
	case isLast:
		return nil, damaged("it is cut short")
	}
	return nil, damaged("it goes on after its end")
}
