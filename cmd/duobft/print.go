package main

import (
	"encoding/base64"
	"encoding/json"
	"io"
	"os"
	"regexp"
	"strconv"
	"strings"
	"unicode/utf8"

	"golang.org/x/term"
)

// checkedWriter remembers the first failure, so that a full disk is not mistaken for success.
type checkedWriter struct {
	to  io.Writer
	err error
}

func (w *checkedWriter) Write(p []byte) (n int, err error) {
	if w.err == nil {
		n, w.err = w.to.Write(p)
	}
	return n, w.err
}

func isTerminal(file *os.File) bool { return term.IsTerminal(int(file.Fd())) }

// escapeControls makes text safe for a terminal, and keeps its newlines and tabs.
func escapeControls(text string) string {
	var safe strings.Builder
	for len(text) > 0 {
		r, size := utf8.DecodeRuneInString(text)
		if malformed := r == utf8.RuneError && size == 1; !malformed && (strconv.IsGraphic(r) || r == '\n' || r == '\t') {
			safe.WriteString(text[:size])
		} else {
			safe.WriteString(strings.Trim(strconv.Quote(text[:size]), `"`))
		}
		text = text[size:]
	}
	return safe.String()
}

// keyLine gives a key as one line. It is quoted if it holds a newline or, on a
// terminal, anything that is not plain to see.
func keyLine(key string, terminal bool) string {
	unclear := escapeControls(key) != key || strings.Contains(key, "\t") || strings.HasPrefix(key, `"`)
	if strings.Contains(key, "\n") || terminal && unclear {
		return strconv.Quote(key)
	}
	return key
}

// object is a JSON object under construction.
type object map[string]any

// withBytes adds data as name if it is UTF-8, and otherwise as name_base64, which JSON carries without loss.
func (o object) withBytes(name string, data []byte) object {
	if utf8.Valid(data) {
		o[name] = string(data)
	} else {
		o[name+"_base64"] = base64.StdEncoding.EncodeToString(data)
	}
	return o
}

func encodeJSON(value any) (string, error) {
	raw, err := json.Marshal(value)
	return escapeJSONControls(string(raw)), err
}

// escapeJSONControls escapes DEL and the C1 controls, which JSON encoders leave and some terminals obey.
func escapeJSONControls(text string) string {
	var safe strings.Builder
	for _, r := range text {
		if r >= 0x7f && r <= 0x9f {
			safe.WriteString(`\u00` + strconv.FormatInt(int64(r), 16))
		} else {
			safe.WriteRune(r)
		}
	}
	return safe.String()
}

func printJSON(w io.Writer, value any) error {
	text, err := encodeJSON(value)
	if err == nil {
		_, err = io.WriteString(w, text+"\n")
	}
	return err
}

var plainWord = regexp.MustCompile(`^[\w./:@+-]+$`)

// shellWord quotes a path for a command that the user may paste.
func shellWord(word string) string {
	if plainWord.MatchString(word) {
		return word
	}
	return "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
}
