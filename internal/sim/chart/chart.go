// Package chart draws the simulator's results as SVG, on gonum's plot library.
package chart

import "slices"

// Figure is a grid of panels with one legend. A name has the same colour in all.
type Figure struct {
	panels []*Panel
	names  []string
	styles []Style
}

// Axis is one axis of a panel.
type Axis struct {
	Label string
	// Log leaves out the points that are not positive.
	Log bool
	// Categories name the positions 0, 1, 2, …, at which series stand side by side.
	Categories []string
}

// Mark is how a series is drawn.
type Mark int

// The marks.
const (
	Solid Mark = iota
	Dashed
	Dotted
	Dots
)

// Style is a mark, and what the legend says that it means, if anything.
type Style struct {
	Mark    Mark
	Meaning string
}

// Point has a whisker from Low to High, if they differ.
type Point struct{ X, Y, Low, High float64 }

// At returns a point without a whisker.
func At(x, y float64) Point { return Point{x, y, y, y} }

// Panel is one pair of axes.
type Panel struct {
	figure *Figure
	title  string
	x, y   Axis
	series []*series
	// Reference, unless it is 0, is the height of a thin horizontal line.
	Reference float64
}

type series struct {
	name   string
	style  Style
	points []Point
}

// Panel returns the panel with a title, which it adds if it is new.
func (f *Figure) Panel(title string, x, y Axis) *Panel {
	if i := slices.IndexFunc(f.panels, func(p *Panel) bool { return p.title == title }); i >= 0 {
		return f.panels[i]
	}
	f.panels = append(f.panels, &Panel{figure: f, title: title, x: x, y: y})
	return f.panels[len(f.panels)-1]
}

// Add puts a point in the series with a name and a style.
func (p *Panel) Add(name string, style Style, point Point) {
	if p.x.Log && point.X <= 0 || p.y.Log && point.Y <= 0 {
		return
	}
	if p.y.Log && point.Low <= 0 {
		point.Low = point.Y
	}
	i := slices.IndexFunc(p.series, func(s *series) bool { return s.name == name && s.style == style })
	if i < 0 {
		i, p.series = len(p.series), append(p.series, &series{name: name, style: style})
		p.figure.names, p.figure.styles = including(p.figure.names, name), including(p.figure.styles, style)
	}
	p.series[i].points = append(p.series[i].points, point)
}

func including[T comparable](list []T, item T) []T {
	if slices.Contains(list, item) {
		return list
	}
	return append(list, item)
}
