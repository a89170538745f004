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

// This file implements the aes128gcm content coding of RFC 8188: a header, and then records of
// one size that are each encrypted and authenticated.

const (
	saltSize   = 16
	headerSize = saltSize + 4 + 1
	// overhead is what a record adds to its data: a delimiter and the GCM tag.
	overhead = 1 + 16
	// maxRecordSize bounds the memory that a header can ask for.
	maxRecordSize = 1 << 20

	// moreFollow and lastRecord are the delimiters that end a record's data.
	moreFollow, lastRecord = 1, 2

	// MinSize is the size of the smallest encrypted share: a header and one empty record.
	MinSize = headerSize + overhead
)

// ErrDamaged is the error for bytes that were changed, reordered or cut short, or that were
// encrypted with another key.
var ErrDamaged = errors.New("the share does not decrypt")

// damaged returns an ErrDamaged with a reason.
func damaged(why string) error { return fmt.Errorf("%w: %s", ErrDamaged, why) }

// recordCipher encrypts or decrypts the records of one stream, in order. Each record's nonce comes
// from its number, so a record that is moved does not decrypt.
type recordCipher struct {
	cipher.AEAD
	base  []byte
	count uint64
}

// newRecordCipher derives the key and the base nonce from the keying material and the header's
// salt.
func newRecordCipher(material, salt []byte) *recordCipher {
	block, _ := aes.NewCipher(hkdfKey(material, salt, "Content-Encoding: aes128gcm\x00", 16)) // the sizes are right
	gcm, _ := cipher.NewGCM(block)
	return &recordCipher{AEAD: gcm, base: hkdfKey(material, salt, "Content-Encoding: nonce\x00", gcm.NonceSize())}
}

// nextNonce returns the nonce of the next record, and counts that record.
func (s *recordCipher) nextNonce() []byte {
	nonce := binary.BigEndian.AppendUint64(s.base[:4:4], binary.BigEndian.Uint64(s.base[4:])^s.count)
	s.count++
	return nonce
}

// seal encrypts the next record: data, the delimiter, and padding zero bytes. It works in place if
// data has the capacity.
func (s *recordCipher) seal(data []byte, delimiter byte, padding int) []byte {
	plain := append(append(data, delimiter), make([]byte, padding)...)
	return s.Seal(plain[:0], s.nextNonce(), plain, nil)
}

// recordReader is a reader that encrypts or decrypts another. It reads its source in pieces of one
// size, and yields what convert makes of each.
type recordReader struct {
	from    *bufio.Reader
	piece   []byte
	convert func(piece []byte, isLast bool) ([]byte, error)

	// ready is converted bytes that have not been read yet, and err is returned once they have
	// been.
	ready []byte
	err   error
}

func (r *recordReader) Read(p []byte) (int, error) {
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

// next reads and converts one piece. It returns io.EOF together with the last piece.
func (r *recordReader) next() ([]byte, error) {
	n, err := readFull(r.from, r.piece)
	if err == nil {
		_, err = r.from.Peek(1)
	}
	if err != nil && err != io.EOF { //nolint:errorlint // see readFull
		return nil, err
	}
	converted, failure := r.convert(r.piece[:n], err != nil)
	if failure != nil {
		return nil, failure
	}
	return converted, err
}

// readFull reads until space is full or there is an error. Unlike io.ReadFull, it returns the
// source's error unchanged. Callers take only a bare io.EOF for the end, since a source that was
// cut may give any other error, even one that wraps io.EOF.
func readFull(from io.Reader, space []byte) (n int, err error) {
	for n < len(space) && err == nil {
		var more int
		more, err = from.Read(space[n:])
		n += more
	}
	return n, err
}

// encrypt returns a reader of plain in the aes128gcm coding. It pads the last record's data to a
// multiple of padTo, as far as that record has room.
func encrypt(plain io.Reader, material, salt []byte, recordSize, padTo int) io.Reader {
	records, room := newRecordCipher(material, salt), recordSize-overhead
	return &recordReader{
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

// decrypt reads the header of sealed, and returns a reader of the plain bytes. That reader yields
// only authenticated bytes, and io.EOF only after the last of them.
func decrypt(sealed io.Reader, material []byte) (io.Reader, error) {
	from, header := bufio.NewReader(sealed), make([]byte, headerSize)
	_, err := readFull(from, header)
	if err == nil {
		_, err = from.Discard(int(header[headerSize-1])) // the key's id, which we have no use for
	}
	recordSize := binary.BigEndian.Uint32(header[saltSize:])
	switch {
	case err == io.EOF: //nolint:errorlint // see readFull
		return nil, damaged("it is cut short")
	case err != nil:
		return nil, err
	case recordSize <= overhead || recordSize > maxRecordSize:
		return nil, damaged("its record size is out of range")
	}
	return &recordReader{from: from, piece: make([]byte, recordSize), convert: newRecordCipher(material, header[:saltSize]).open}, nil
}

// open decrypts the next record in place, and returns its data. It checks that the delimiter agrees
// with isLast, which detects a stream that was cut or extended.
func (s *recordCipher) open(record []byte, isLast bool) ([]byte, error) {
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
