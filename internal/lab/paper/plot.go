package paper

import (
	"bytes"
	"fmt"
	"image/color"
	"math"
	"regexp"
	"strconv"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/font"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgsvg"
)

// A figure's measures, in points.
const (
	figureWidth, figureHeight = 720, 320
	titleHeight, legendHeight = 30, 48
	margin                    = 10
	legendColumns             = 3
)

// wideRange is the ratio of highest to lowest value beyond which an axis is logarithmic.
const wideRange = 30

// Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
var (
	blue       = color.RGBA{0x00, 0x72, 0xb2, 0xff}
	vermilion  = color.RGBA{0xd5, 0x5e, 0x00, 0xff}
	green      = color.RGBA{0x00, 0x9e, 0x73, 0xff}
	orange     = color.RGBA{0xe6, 0x9f, 0x00, 0xff}
	purple     = color.RGBA{0xcc, 0x79, 0xa7, 0xff}
	black      = color.RGBA{0x00, 0x00, 0x00, 0xff}
	lineColors = map[protocol]color.Color{
		ours: blue, oursMulti: green, paperDuo: purple, multiChain: green, multiPrimary: green, minBFT: orange, flexible: green,
		pbft: vermilion, rcc: vermilion, sbft: black, mir: black, hotStuff: orange,
	}
)

var fontFamily = regexp.MustCompile(`font-family:[^;]*`)

// figure draws latency and throughput side by side, with the legend below them.
func (r *Results) figure(title string, e experiment, lines []series) ([]byte, error) {
	svg := vgsvg.New(figureWidth, figureHeight)
	page := draw.New(svg)
	page.SetColor(color.White)
	page.Fill(page.Path())
	page.FillText(textStyle(14, draw.XCenter), vg.Point{X: figureWidth / 2, Y: figureHeight - titleHeight/2}, title+" (simulated)")

	for i, panel := range []struct {
		label string
		value func(measurement) float64
	}{{"Mean latency, ms", meanLatency}, {"Peak commands/s", peakThroughput}} {
		p, err := r.panel(e, lines, panel.label, panel.value)
		if err != nil {
			return nil, fmt.Errorf("plotting %s: %w", title, err)
		}
		left := vg.Length(i) * figureWidth / 2
		p.Draw(draw.Crop(page, left+margin, left-figureWidth/2-margin, legendHeight+margin, -titleHeight-margin/2))
	}
	for i, s := range lines {
		x, y := vg.Length(45+225*(i%legendColumns)), vg.Length(legendHeight-12-19*(i/legendColumns))
		page.StrokeLine2(s.line(), x, y, x+40, y)
		page.DrawGlyph(s.glyph(), vg.Point{X: x + 20, Y: y})
		page.FillText(textStyle(11, draw.XLeft), vg.Point{X: x + 46, Y: y}, s.title())
	}

	var out bytes.Buffer
	if _, err := svg.WriteTo(&out); err != nil {
		return nil, err
	}
	// Without its XML prologue the same text serves as a file and inside a page.
	element := out.Bytes()[bytes.Index(out.Bytes(), []byte("<svg")):]
	return fontFamily.ReplaceAll(element, []byte("font-family:Liberation Sans,Arial,Helvetica,sans-serif")), nil
}

func (r *Results) panel(e experiment, lines []series, label string, value func(measurement) float64) (*plot.Plot, error) {
	p := plot.New()
	grid := plotter.NewGrid()
	grid.Vertical.Color, grid.Horizontal.Color = nil, color.Gray{Y: 0xdd}
	p.Add(grid)
	lowest, highest := math.Inf(1), 1.0
	for _, s := range lines {
		var xys plotter.XYs
		for _, x := range e.xs {
			if y := value(r.measured[e.at(s, x)]); y > 0 {
				xys = append(xys, plotter.XY{X: float64(x), Y: y})
				lowest, highest = min(lowest, y), max(highest, y)
			}
		}
		if len(xys) == 0 {
			continue
		}
		line, marks, err := plotter.NewLinePoints(xys)
		if err != nil {
			return nil, err
		}
		line.LineStyle, marks.GlyphStyle = s.line(), s.glyph()
		p.Add(line, marks)
	}

	// The title names the quantity: a label on a log axis would squash the panel.
	p.Title.TextStyle.Font, p.Title.Padding = sans(11), 6
	var xTicks plot.ConstantTicks
	for _, x := range e.xs {
		xTicks = append(xTicks, tick(float64(x)))
	}
	p.X.Tick.Marker, p.X.Label.Text, p.Title.Text = xTicks, e.axis, label
	p.X.Min, p.X.Max = float64(e.xs[0])-1, float64(e.xs[len(e.xs)-1])+1
	yTicks := linearTicks(highest)
	if highest > wideRange*lowest {
		yTicks, p.Y.Scale, p.Title.Text = logTicks(lowest, highest), plot.LogScale{}, label+" (log scale)"
	}
	p.Y.Tick.Marker, p.Y.Min, p.Y.Max = yTicks, yTicks[0].Value, yTicks[len(yTicks)-1].Value
	for _, axis := range []*plot.Axis{&p.X, &p.Y} {
		axis.Label.TextStyle.Font, axis.Tick.Label.Font, axis.Label.Padding = sans(11), sans(10), 4
	}
	return p, nil
}

// roundValues yields 0.01, 0.02, 0.05, 0.1 and so on, without end.
func roundValues(yield func(float64) bool) {
	for exponent := -2; ; exponent++ {
		for _, digit := range []float64{1, 2, 5} {
			if !yield(digit * math.Pow10(exponent)) {
				return
			}
		}
	}
}

// linearTicks run from zero to the first round value at or above highest.
func linearTicks(highest float64) (ticks plot.ConstantTicks) {
	var step float64
	for step = range roundValues {
		if step >= 1 && highest <= 7*step {
			break
		}
	}
	for i := range int(math.Ceil(highest/step)) + 1 {
		ticks = append(ticks, tick(float64(i)*step))
	}
	return ticks
}

func logTicks(lowest, highest float64) (ticks plot.ConstantTicks) {
	for value := range roundValues {
		if value <= lowest {
			ticks = ticks[:0]
		}
		if ticks = append(ticks, tick(value)); value >= highest {
			break
		}
	}
	return ticks
}

func tick(value float64) plot.Tick {
	if value >= 1000 {
		return plot.Tick{Value: value, Label: whole(value)}
	}
	return plot.Tick{Value: value, Label: strconv.FormatFloat(value, 'f', -1, 64)}
}

func sans(size vg.Length) font.Font {
	return font.Font{Typeface: "Liberation", Variant: "Sans", Size: size}
}

func textStyle(size vg.Length, align draw.XAlignment) draw.TextStyle {
	return draw.TextStyle{Color: color.Black, Font: sans(size), XAlign: align, YAlign: draw.YCenter, Handler: plot.DefaultTextHandler}
}

// line tells a protocol by its colour, and its levels apart by their dashes.
func (s series) line() draw.LineStyle {
	style := draw.LineStyle{Color: lineColors[s.protocol], Width: 1.6}
	switch {
	case s.protocol.baseline() != "" || s.hybridPercent == 100:
	case s.hybridPercent == 0:
		style.Dashes = []vg.Length{6, 3}
	default:
		style.Dashes = []vg.Length{1.5, 2.5}
	}
	return style
}

// glyph repeats what colour says, for print and for lines that coincide.
func (s series) glyph() draw.GlyphStyle {
	style := draw.GlyphStyle{Color: lineColors[s.protocol], Radius: 3.2, Shape: draw.CircleGlyph{}}
	switch {
	case s.protocol == pbft || s.protocol == rcc:
		style.Shape, style.Radius = draw.SquareGlyph{}, 4.2
	case s.protocol == sbft || s.protocol == mir || s.protocol == flexible:
		style.Shape, style.Radius = draw.TriangleGlyph{}, 4.2
	case s.protocol == hotStuff || s.protocol == minBFT:
		style.Shape = draw.PyramidGlyph{}
	case s.hybridPercent == 0:
		style.Shape = draw.RingGlyph{}
	case s.hybridPercent < 100:
		style.Shape = draw.CrossGlyph{}
	}
	return style
}
