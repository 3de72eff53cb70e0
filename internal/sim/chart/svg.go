package chart

import (
	"bytes"
	"cmp"
	"image/color"
	"math"
	"slices"
	"strconv"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgsvg"
)

const (
	panelWidth, panelHeight = 330, 240
	legendWidth             = 120
	padding                 = 12
)

// palette is Okabe and Ito's, which the colour-blind can tell apart.
var palette = []color.RGBA{
	{0, 114, 178, 255}, {213, 94, 0, 255}, {0, 158, 115, 255}, {204, 121, 167, 255},
	{230, 159, 0, 255}, {86, 180, 233, 255}, {0, 0, 0, 255}, {140, 140, 140, 255},
}

// SVG draws the figure, which must have a panel.
func (f *Figure) SVG() ([]byte, error) {
	columns := int(math.Ceil(math.Sqrt(float64(len(f.panels)))))
	rows := (len(f.panels) + columns - 1) / columns
	image := vgsvg.New(vg.Length(columns*panelWidth+legendWidth), vg.Length(rows*panelHeight))
	canvas := draw.New(image)
	canvas.SetColor(color.White) // the text is black, also on a dark page
	canvas.Fill(canvas.Path())

	tiles := draw.Tiles{Rows: rows, Cols: columns, PadX: padding, PadY: padding,
		PadLeft: padding / 2, PadTop: padding / 2, PadBottom: padding / 2, PadRight: legendWidth + padding}
	for i, panel := range f.panels {
		p, err := panel.plot()
		if err != nil {
			return nil, err
		}
		// Left to place the label of a logarithmic axis, the library squeezes the plot.
		tile, label := tiles.At(canvas, i%columns, i/columns), p.Y.Label.TextStyle
		label.Rotation, label.YAlign = math.Pi/2, draw.YTop
		tile.FillText(label, vg.Point{X: tile.Min.X, Y: tile.Center().Y}, panel.y.Label)
		p.Draw(draw.Crop(tile, 1.5*padding, 0, 0, 0))
	}
	legend := f.legend()
	legend.Draw(draw.Crop(canvas, vg.Length(columns*panelWidth), 0, 0, -2*padding))
	var out bytes.Buffer
	_, err := image.WriteTo(&out)
	return out.Bytes(), err
}

func (f *Figure) colour(name string) color.Color {
	return palette[slices.Index(f.names, name)%len(palette)]
}

func (f *Figure) legend() plot.Legend {
	legend := plot.NewLegend()
	legend.Top, legend.Left, legend.Padding = true, true, 3
	for _, name := range f.names {
		legend.Add(name, &plotter.Line{LineStyle: draw.LineStyle{Color: f.colour(name), Width: 4}})
	}
	for _, style := range f.styles {
		if style.Meaning == "" {
			continue
		}
		if style.Mark == Dots {
			legend.Add(style.Meaning, &plotter.Scatter{GlyphStyle: dot(color.Black)})
		} else {
			legend.Add(style.Meaning, &plotter.Line{LineStyle: style.Mark.line(color.Black)})
		}
	}
	return legend
}

func dot(colour color.Color) draw.GlyphStyle {
	return draw.GlyphStyle{Color: colour, Radius: 2.5, Shape: draw.CircleGlyph{}}
}

func (m Mark) line(colour color.Color) draw.LineStyle {
	return draw.LineStyle{Color: colour, Width: 1.3, Dashes: map[Mark][]vg.Length{Dashed: {5, 3}, Dotted: {1, 2}}[m]}
}

func (p *Panel) plot() (*plot.Plot, error) {
	out := plot.New()
	out.Title.Text, out.Title.Padding, out.X.Label.Text = p.title, 4, p.x.Label
	if p.Reference != 0 {
		reference := plotter.NewFunction(func(float64) float64 { return p.Reference })
		reference.Samples, reference.Color, reference.Width = 2, color.Gray{160}, 0.5
		out.Add(reference)
		out.Y.Min, out.Y.Max = p.Reference, p.Reference
	}
	for _, s := range p.series {
		if err := p.addSeries(out, s); err != nil {
			return nil, err
		}
	}
	p.x.apply(&out.X)
	p.y.apply(&out.Y)
	return out, nil
}

func (p *Panel) addSeries(out *plot.Plot, s *series) error {
	var shift float64
	if names := p.figure.names; p.x.Categories != nil {
		shift = 0.6 * (float64(slices.Index(names, s.name)) - float64(len(names)-1)/2) / float64(len(names))
	}
	var data struct {
		plotter.XYs
		plotter.YErrors
	}
	whiskers := false
	for _, point := range slices.SortedStableFunc(slices.Values(s.points), func(a, b Point) int { return cmp.Compare(a.X, b.X) }) {
		data.XYs = append(data.XYs, plotter.XY{X: point.X + shift, Y: point.Y})
		data.YErrors = append(data.YErrors, struct{ Low, High float64 }{point.Y - point.Low, point.High - point.Y})
		whiskers = whiskers || point.Low != point.High
	}
	line, dots, err := plotter.NewLinePoints(data)
	if err != nil {
		return err
	}
	colour := p.figure.colour(s.name)
	line.LineStyle, dots.GlyphStyle = s.style.Mark.line(colour), dot(colour)
	if s.style.Mark == Dots || len(s.points) == 1 {
		out.Add(dots)
	} else {
		out.Add(line)
	}
	if whiskers {
		bars, err := plotter.NewYErrorBars(data)
		if err != nil {
			return err
		}
		bars.Color = colour
		out.Add(bars)
	}
	return nil
}

func (a Axis) apply(axis *plot.Axis) {
	switch {
	case a.Categories != nil:
		var ticks plot.ConstantTicks
		for i, name := range a.Categories {
			ticks = append(ticks, plot.Tick{Value: float64(i), Label: name})
		}
		axis.Tick.Marker, axis.Min, axis.Max = ticks, -0.5, float64(len(ticks))-0.5
	case a.Log && axis.Max > 10*axis.Min && axis.Min > 0: // a narrower range would have no tick
		axis.Scale, axis.Tick.Marker = plot.LogScale{}, plot.TickerFunc(decades)
	}
}

func decades(low, high float64) []plot.Tick {
	ticks := slices.DeleteFunc(plot.LogTicks{}.Ticks(low, high), func(t plot.Tick) bool { return t.Value < low || t.Value > high })
	for i, tick := range ticks {
		if tick.Label != "" {
			ticks[i].Label = strconv.FormatFloat(tick.Value, 'g', 7, 64)
		}
	}
	return ticks
}
