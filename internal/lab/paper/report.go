package paper

import (
	"bytes"
	_ "embed" // for the page's template
	"errors"
	"html/template"
	"io"
	"math"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/text/language"
	"golang.org/x/text/message"

	"github.com/duobft/duobft/internal/lab/baseline"
	"github.com/duobft/duobft/internal/lab/model"
)

//go:embed report.html
var pageSource string

// page is what report.html shows.
type page struct {
	Plan             Plan
	Partial          bool
	Headline         template.HTML
	Findings         []Finding
	Sections         []section
	ByRegion, Trips  table
	Settings         table
	Constants        []model.Constant
	Omissions        []omissions
	LoadRule, Credit string
	PrimaryRegion    string
	Largest, Chains  int
}

type section struct {
	Title   string
	Figures []template.HTML
	Table   table
}

// table's rows begin with their names.
type table struct {
	Head []string
	Rows [][]string
}

type omissions struct {
	Title string
	Items []string
}

// Write puts results.csv, a file for each figure, and index.html in a directory that exists.
func (r *Results) Write(dir string) error {
	save := func(name string, content []byte) error { return os.WriteFile(filepath.Join(dir, name), content, 0o644) }
	var rows, html bytes.Buffer
	if err := errors.Join(r.writeCSV(&rows), save("results.csv", rows.Bytes())); err != nil {
		return err
	}
	if err := r.writePage(&html, save); err != nil {
		return err
	}
	return save("index.html", html.Bytes())
}

func (r *Results) writePage(w io.Writer, save func(name string, content []byte) error) error {
	var failed error
	figure := func(name, title string, e experiment, lines []series) template.HTML {
		svg, err := r.figure(title, e, lines)
		if err == nil {
			err = save(name+".svg", svg)
		}
		failed = errors.Join(failed, err)
		return template.HTML(svg) // figures hold no text of the user's
	}
	p := r.summary()
	for _, e := range r.options.Plan.experiments() {
		s := section{Title: e.title, Table: r.tabulate(e)}
		for _, g := range e.groups {
			s.Figures = append(s.Figures, figure(e.id+"-"+g.id, e.title+": "+g.title, e, g.series))
		}
		if e.id == "scale" {
			p.Headline = figure("headline", "DuoBFT across a wide-area network", e,
				[]series{{ours, 100}, {ours, 0}, only(pbft), only(sbft), only(hotStuff)})
		}
		p.Sections = append(p.Sections, s)
	}
	layout, err := template.New("report").Parse(pageSource)
	if err = errors.Join(failed, err); err != nil {
		return err
	}
	return layout.Execute(w, p)
}

// summary is the page without its experiments.
func (r *Results) summary() page {
	plan, regions := r.options.Plan, r.options.Regions
	p := page{
		Plan: plan, Partial: !slices.Equal(plan.Sizes, Full().Sizes), Findings: r.Findings(),
		Constants: r.options.Costs.Table(), LoadRule: loadRule, Credit: regions.Credit, PrimaryRegion: regions.Names[0],
		Largest: slices.Max(plan.Sizes), Chains: paperChains,
		Settings: table{Head: []string{"Name", "In the CSV", "Settings"}},
		ByRegion: table{Head: []string{"Client's region"}},
		Trips:    table{Head: append([]string{"From"}, regions.Names...)},
	}
	for _, each := range protocols {
		p.Settings.Rows = append(p.Settings.Rows, []string{titles[each], string(each), each.describe(p.Largest)})
		if name := each.baseline(); name != "" {
			p.Omissions = append(p.Omissions, omissions{titles[each], baseline.LeavesOut(name)})
		}
	}
	for from, name := range regions.Names {
		trips := []string{name}
		for to := range regions.Names {
			trips = append(trips, decimal(2*oneWayMs(regions, from, to), 0))
		}
		p.Trips.Rows, p.ByRegion.Rows = append(p.Trips.Rows, trips), append(p.ByRegion.Rows, []string{name})
	}
	for _, s := range []series{{ours, 100}, {ours, 0}, only(pbft)} {
		p.ByRegion.Head = append(p.ByRegion.Head, s.title())
		for i, ms := range r.measured[healthy(s, p.Largest)].light.RegionMs {
			p.ByRegion.Rows[i] = append(p.ByRegion.Rows[i], latency(ms))
		}
	}
	return p
}

func (r *Results) tabulate(e experiment) table {
	t := table{Head: []string{e.axis}}
	for _, x := range e.xs {
		t.Head = append(t.Head, whole(float64(x)))
	}
	for _, s := range e.series() {
		row := []string{s.title()}
		for _, x := range e.xs {
			row = append(row, r.measured[e.at(s, x)].String())
		}
		t.Rows = append(t.Rows, row)
	}
	return t
}

func (m measurement) String() string {
	switch {
	case m.light.Commands == 0:
		return "no answer"
	case !m.saturated:
		return whole(m.light.MeanMs) + " ms, ≥ " + whole(m.peak.OpsPerSecond) + "/s"
	}
	return whole(m.light.MeanMs) + " ms, " + whole(m.peak.OpsPerSecond) + "/s"
}

func whole(value float64) string {
	return message.NewPrinter(language.English).Sprintf("%d", int64(math.Round(value)))
}
