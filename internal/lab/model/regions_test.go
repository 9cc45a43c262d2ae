package model

import (
	"reflect"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"
)

const cleanTable = "from,zürich,tokyo\nzürich,0.5,220\ntokyo,224,1\n"

func TestTablesAsPeopleSaveThem(t *testing.T) {
	utf16, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(cleanTable)
	if err != nil {
		t.Fatal(err)
	}
	const ms = time.Millisecond
	want := Regions{Names: []string{"zürich", "tokyo"}, RoundTrips: [][]time.Duration{{ms / 2, 220 * ms}, {224 * ms, ms}}}
	for name, text := range map[string]string{
		"clean":           cleanTable,
		"byte-order mark": "\uFEFF" + cleanTable,
		"UTF-16":          utf16,
		"CRLF":            strings.ReplaceAll(cleanTable, "\n", "\r\n"),
		"spaces":          strings.ReplaceAll(cleanTable, ",", " ,\u00a0"),
		"semicolons":      strings.NewReplacer(",", ";", ".", ",").Replace(cleanTable),
		"combining marks": strings.Replace(cleanTable, "ü", "u\u0308", 1),
		"tabs":            strings.ReplaceAll(cleanTable, ",", "\t"),
		"title":           "Round trips, in ms,\n,,\n" + cleanTable + ",,\n",
		"units":           strings.Replace(cleanTable, "\n", "\n,ms,(ms)\n", 1),
		"rows reordered":  ",zürich,tokyo\nTokyo,224 ms,1\n\"zürich\",0.5,220",
	} {
		if got, err := ReadRegions(strings.NewReader(text)); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %v, %v", name, got, err)
		}
	}
}

func TestBadTablesAreExplained(t *testing.T) {
	for text, want := range map[string]string{
		"":                              "header",
		"a\x01\x00\x00":                 "not UTF-8",
		"from,z\xfcrich\nz\xfcrich,1":   "line 1: the name",
		"from,a,b\nc,1,2\nb,1,2":        `line 2: "c" is not a region`,
		"a,b,from\n1,2,a\n3,1,b":        "line 2 does not start with a region's name",
		"from,a,a\na,1,1":               `line 1: "a" is named twice`,
		"from,a,b\na,1,2":               `line 1 names "b", which has no row`,
		"from,a,b\na,1,2\na,1,2":        `line 3: "a" has a row already`,
		"from,a,b\na,1,2\nc,1,2":        `line 3: "c" is not a region`,
		"from,a,b\n\na,1\nb,1,2":        "line 3 has 1 figures",
		"from,a,b\na,1,NaN\nb,1,2":      `line 2: the round trip from "a" to "b"`,
		"from,a,b\na,1,2\nb,-1,2":       `line 3: the round trip from "b" to "a"`,
		"from;a;b\na;1;1,200\nb;1200;1": "thousands or decimals",
	} {
		if _, err := ReadRegions(strings.NewReader(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}
