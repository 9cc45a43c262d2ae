package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestPaperAndPredict(t *testing.T) {
	t.Chdir(t.TempDir())
	for name, content := range map[string]string{
		"two.csv": "from,paris,oslo\nparis,1,30\noslo,30,1\n", "ragged.csv": "from,paris,oslo\nparis,1\n", "negative.json": `{"Fsync": -1}`,
	} {
		if err := os.WriteFile(name, []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	for _, test := range []struct {
		args, want string
		code       int
	}{
		{"predict --regions two.csv --clients 1", "HYBRID    BFT\nparis", 0},
		{"predict --regions two.csv --clients 1 --protocol minbft --replicas 3", "HYBRID\nparis", 0},
		{"predict --regions ragged.csv", "--regions ragged.csv", exitUsage},
		{"predict --crashed 2", "use 0 to f", exitUsage},
		{"predict --votes some", "linear", exitUsage},
		{"predict --costs negative.json", "Fsync is -1", exitUsage},
		{"paper", "--out is missing", exitUsage},
		{"paper --out report --costs two.csv", "--costs two.csv", exitUsage},
		{"paper --out " + filepath.Join("two.csv", "report"), "--out", exitUsage},
	} {
		var output strings.Builder
		code := run(t.Context(), strings.Fields(test.args), &output, &output)
		if code != test.code || !strings.Contains(output.String(), test.want) {
			t.Errorf("%s: exit %d, want %d and %q in:\n%s", test.args, code, test.code, test.want, output.String())
		}
	}
}
