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
	recordSize = 64 << 10
	// padding hides the length of a password.
	padding      = 1 << 10
	maxLabelSize = 4 << 10
)

// Label says what the content is. It is the maker's word, so a reader must trust neither field.
type Label struct {
	// Name is empty for what was typed or piped in.
	Name string `json:"name,omitempty"`
	Type string `json:"type"`
}

// Seal returns the label and the content, encrypted as they are read.
func (u Unlocked) Seal(label Label, content io.Reader) (io.Reader, error) {
	line, _ := json.Marshal(label) // it is two strings
	if len(line) >= maxLabelSize {
		return nil, errors.New("the name is too long")
	}
	salt := make([]byte, saltSize)
	_, _ = rand.Read(salt)
	return encrypt(io.MultiReader(bytes.NewReader(append(line, '\n')), content), u.content, salt, recordSize, padding), nil
}

// Open undoes Seal. The content is whole only if reading it ends with io.EOF.
func (u Unlocked) Open(sealed io.Reader) (label Label, content io.Reader, err error) {
	plain, err := decrypt(sealed, u.content)
	if err != nil {
		return label, nil, err
	}
	rest := bufio.NewReaderSize(plain, maxLabelSize)
	line, err := rest.ReadSlice('\n')
	if err != nil && err != io.EOF && !errors.Is(err, bufio.ErrBufferFull) { //nolint:errorlint // see fill
		return label, nil, err
	}
	if err != nil || json.Unmarshal(line, &label) != nil {
		return Label{}, nil, damaged("it does not begin with a label")
	}
	return label, rest, nil
}
