package shareformat

import (
	"bufio"
	"bytes"
	"crypto/rand"
	"encoding/json"
	"errors"
	"io"
)

const (
	// recordSize is the size of the encrypted records that Seal writes.
	recordSize = 64 << 10
	// padTo is the multiple to which the last record's data is padded. That hides the length of a
	// short secret, such as a password.
	padTo        = 1 << 10
	maxLabelSize = 4 << 10
)

// Label is the name and media type of the content, and is encrypted with it. The maker chooses both
// fields, so a reader must trust neither.
type Label struct {
	// Name is empty for what was typed or piped in.
	Name string `json:"name,omitempty"`
	Type string `json:"type"`
}

// Seal returns a reader of the encrypted share: the label as a line of JSON, and then the content.
// It encrypts as it is read, and fails only for a label that is too long.
func (u DerivedKeys) Seal(label Label, content io.Reader) (io.Reader, error) {
	line, _ := json.Marshal(label) // it is two strings
	if len(line) >= maxLabelSize {
		return nil, errors.New("the name is too long")
	}
	salt := make([]byte, saltSize)
	_, _ = rand.Read(salt)
	return encrypt(io.MultiReader(bytes.NewReader(append(line, '\n')), content), u.content, salt, recordSize, padTo), nil
}

// Open decrypts what Seal made, and returns the label and a reader of the content. The content is
// whole only if reading it ends with io.EOF.
func (u DerivedKeys) Open(sealed io.Reader) (label Label, content io.Reader, err error) {
	plain, err := decrypt(sealed, u.content)
	if err != nil {
		return label, nil, err
	}
	rest := bufio.NewReaderSize(plain, maxLabelSize)
	line, err := rest.ReadSlice('\n')
	if err != nil && err != io.EOF && !errors.Is(err, bufio.ErrBufferFull) { //nolint:errorlint // see readFull
		return label, nil, err
	}
	if err != nil || json.Unmarshal(line, &label) != nil {
		return Label{}, nil, damaged("it does not begin with a label")
	}
	return label, rest, nil
}
