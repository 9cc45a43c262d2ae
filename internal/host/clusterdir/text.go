package clusterdir

import (
	"bytes"
	"errors"
	"io"
	"os"
	"strings"

	"github.com/duobft/duobft/internal/protocol/cluster"
	"github.com/pelletier/go-toml/v2"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const (
	// format is the version of every TOML file here, but see rulesFormat.
	format = 1
	// maxFile is several times the largest valid cluster file, even in UTF-16.
	maxFile = 8 << 20
)

func readFile(path string) ([]byte, error) {
	file, err := os.Open(path)
	if errors.Is(err, os.ErrNotExist) {
		return nil, invalid("%s is missing: check the path, or restore the file", path)
	} else if err != nil {
		return nil, invalid("%w: check the file's owner and permissions", err)
	}
	defer func() { _ = file.Close() }()
	raw, err := io.ReadAll(io.LimitReader(file, maxFile+1))
	if err != nil {
		return nil, invalid("%w: restore the file", err)
	}
	if len(raw) > maxFile {
		return nil, invalid("%s is over %d MiB, so it is not the right file: restore it", path, maxFile>>20)
	}
	return raw, nil
}

// readText reads a file as an editor may have saved it, and gives UTF-8 with plain newlines.
func readText(path string) ([]byte, error) {
	raw, err := readFile(path)
	if err != nil {
		return nil, err
	}
	text, ok := DecodeText(raw)
	if !ok {
		return nil, invalid("%s is not UTF-8 or UTF-16 text: save it as UTF-8", path)
	}
	// Every value is ASCII and is checked, so only a comment can survive in a legacy code page.
	return text, nil
}

// DecodeText turns UTF-8 or UTF-16 into UTF-8 with plain newlines. Bytes of a
// legacy code page become U+FFFD. It is false for what is not text.
func DecodeText(raw []byte) ([]byte, bool) {
	// These files start with ASCII, so a zero byte gives away UTF-16 that has no byte-order mark.
	unmarked := encoding.Nop
	if len(raw) >= 2 && raw[0] == 0 {
		unmarked = unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	} else if len(raw) >= 2 && raw[1] == 0 {
		unmarked = unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	}
	text, _, err := transform.Bytes(unicode.BOMOverride(unmarked.NewDecoder()), raw)
	if err != nil || bytes.IndexByte(text, 0) >= 0 {
		return nil, false
	}
	text = bytes.ToValidUTF8(text, []byte("\uFFFD"))
	return []byte(strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(string(text))), true
}

func readTOML(path string, into any) error { return readTOMLUpTo(format, path, into) }

// readTOMLUpTo decodes a file strictly. The format is checked first, as one after newest may have other settings.
func readTOMLUpTo(newest int, path string, into any) error {
	text, err := readText(path)
	if err != nil {
		return err
	}
	var head struct {
		Format *int `toml:"format"`
	}
	if err := toml.Unmarshal(text, &head); err != nil {
		return explain(path, text, err)
	}
	if head.Format != nil && (*head.Format < format || *head.Format > newest) {
		return locate(path, cluster.Blame("format", "", "the file has format %d, and this program reads up to format %d: use the release of duobft that wrote it", *head.Format, newest))
	}
	if err := toml.NewDecoder(bytes.NewReader(text)).DisallowUnknownFields().Decode(into); err != nil {
		return explain(path, text, err)
	}
	if head.Format == nil {
		return invalid("%s has no format: restore the file, or start it with the line `format = %d`", path, format)
	}
	return checkSettings(path, text)
}

func explain(path string, text []byte, err error) error {
	var unknown *toml.StrictMissingError
	var malformed *toml.DecodeError
	switch {
	case errors.As(err, &unknown) && len(unknown.Errors) > 0:
		first := &unknown.Errors[0]
		line, _ := first.Position()
		return invalid("%s, line %d: unknown setting %q: correct its spelling or remove it (docs/cli.md lists the settings)",
			path, line, strings.Join(first.Key(), "."))
	case errors.As(err, &malformed):
		line, _ := malformed.Position()
		cause := strings.TrimPrefix(malformed.Error(), "toml: ")
		if strings.HasPrefix(cause, "cannot decode") { // the rest names Go types
			cause = "the value is of the wrong type"
		}
		lines := strings.Split(string(text), "\n")
		content := lines[min(max(line, 1), len(lines))-1]
		if mistake := diagnose(content); mistake != "" {
			return invalid("%s, line %d, %.100q: %s", path, line, content, mistake)
		}
		return invalid("%s, line %d: %s, in %.100q: write name = value, with text in straight quotes and whole numbers without",
			path, line, cause, content)
	}
	return invalid("%s: %w: correct the file", path, err)
}
