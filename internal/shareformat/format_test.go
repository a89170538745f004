package shareformat

import (
	"bytes"
	"encoding/base64"
	"errors"
	"io"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/drupe-cache/drupe/internal/test/testkit"
)

var (
	must     = testkit.Must
	material = testkit.Bytes("material", 32)
	salt     = testkit.Bytes("salt", saltSize)
)

func raw(text string) []byte {
	data, _ := base64.RawURLEncoding.DecodeString(text)
	return data
}

func all(t *testing.T, from io.Reader) []byte {
	t.Helper()
	data, err := io.ReadAll(from)
	must(t, err)
	return data
}

func decrypted(sealed io.Reader, material []byte) ([]byte, error) {
	plain, err := decrypt(sealed, material)
	if err != nil {
		return nil, err
	}
	return io.ReadAll(plain)
}

func TestExamplesOfRFC8188(t *testing.T) {
	const walrus = "I am the walrus"
	oneKey, one := raw("yqdlZ-tYemfogSmv7Ws5PQ"), raw("I1BsxtFttlv3u_Oo94xnmwAAEAAA-NAVub2qFgBEuQKRapoZu-IxkIva3MEB1PD-ly8Thjg")
	twoKey, two := raw("BO3ZVPxUlnLORbVGMpbT1Q"), raw("uNCkWiNYzKTnBN9ji3-qWAAAABkCYTHOG8chz_gnvgOqdGYovxyjuqRyJFjEDyoF1Fvkj6hQPdPHI51OEUKEpgz3SsLWIqS_uA")
	for _, example := range [][2][]byte{{oneKey, one}, {twoKey, two}} {
		if got, err := decrypted(iotest.OneByteReader(bytes.NewReader(example[1])), example[0]); err != nil || string(got) != walrus {
			t.Errorf("got %q, %v", got, err)
		}
	}
	if got := all(t, encrypt(strings.NewReader(walrus), oneKey, one[:saltSize], 4096, 1)); !bytes.Equal(got, one) {
		t.Errorf("got %x", got)
	}
	// The second has a key id of two bytes, and pads its first record.
	records := newRecordCipher(twoKey, two[:saltSize])
	if got := append(records.seal([]byte(walrus[:7]), moreFollow, 1), records.seal([]byte(walrus[7:]), lastRecord, 0)...); !bytes.Equal(got, two[headerSize+2:]) {
		t.Errorf("got %x", got)
	}
}

func TestEveryLengthComesBack(t *testing.T) {
	for length := range 40 {
		for _, plain := range [][]byte{testkit.Bytes("plain", length), make([]byte, length)} {
			got, err := decrypted(encrypt(iotest.DataErrReader(bytes.NewReader(plain)), material, salt, 25, 5), material)
			if err != nil || !bytes.Equal(got, plain) {
				t.Errorf("%x came back as %x: %v", plain, got, err)
			}
		}
	}
}

func TestAnyCutSwapChangeOrAdditionIsDetected(t *testing.T) {
	plain := testkit.Bytes("plain", 32)
	sealed := all(t, encrypt(bytes.NewReader(plain), material, salt, 25, 1))
	header, r := sealed[:headerSize], slices.Collect(slices.Chunk(sealed[headerSize:], 25))
	spoilt := [][]byte{
		slices.Concat(header, r[1], r[0], r[2], r[3]), slices.Concat(header, r[0], r[2], r[3]), slices.Concat(header, r[3]),
		slices.Concat(sealed, r[3]), slices.Concat(sealed, []byte{0}),
	}
	for i := range sealed {
		changed := bytes.Clone(sealed)
		changed[i] ^= 1
		spoilt = append(spoilt, sealed[:i], changed)
	}
	for _, one := range spoilt {
		if got, err := decrypted(bytes.NewReader(one), material); !errors.Is(err, ErrDamaged) || !bytes.HasPrefix(plain, got) {
			t.Errorf("%x gave %x, %v", one, got, err)
		}
	}
}

func TestASourceThatFailsIsNeverTakenForItsEnd(t *testing.T) {
	failing := func(data []byte) io.Reader {
		return io.MultiReader(bytes.NewReader(data), iotest.ErrReader(io.ErrUnexpectedEOF))
	}
	for _, length := range []int{0, 5, 8, 16} {
		sealed, err := io.ReadAll(encrypt(failing(make([]byte, length)), material, salt, 25, 1))
		if _, opening := decrypted(bytes.NewReader(sealed), material); err == nil || opening == nil {
			t.Errorf("%d bytes and a failure made a whole share", length)
		}
		if _, err := decrypted(failing(sealed), material); !errors.Is(err, io.ErrUnexpectedEOF) {
			t.Errorf("got %v, want the source's error", err)
		}
	}
}

func TestEnvelopeHidesNameAndShortLengths(t *testing.T) {
	key := NewKey()
	keys, err := key.Unlock("sesame")
	must(t, err)
	label, sizes := Label{Name: "grüße\n.txt", Type: "text/plain"}, map[int]bool{}
	var sealed []byte
	for _, text := range []string{"", "pin", strings.Repeat("long\n", 100)} {
		sealing, err := keys.Seal(label, strings.NewReader(text))
		must(t, err)
		sealed = all(t, sealing)
		sizes[len(sealed)] = true
		got, content, err := keys.Open(bytes.NewReader(sealed))
		if must(t, err); got != label || string(all(t, content)) != text || bytes.Contains(sealed, []byte(".txt")) {
			t.Errorf("got %v for %q", got, text)
		}
	}
	keyAlone, _ := key.Unlock("")
	if _, _, err := keyAlone.Open(bytes.NewReader(sealed)); !errors.Is(err, ErrDamaged) || len(sizes) != 1 || keyAlone.Proof == keys.Proof {
		t.Errorf("got %v without the passphrase, and the sizes %v", err, sizes)
	}
	for _, unlabelled := range []string{"", "no label\n", strings.Repeat(" ", maxLabelSize) + "{}\n"} {
		if _, _, err := keys.Open(encrypt(strings.NewReader(unlabelled), keys.content, salt, recordSize, 1)); !errors.Is(err, ErrDamaged) {
			t.Errorf("got %v for %.10q", err, unlabelled)
		}
	}
}
