// Package units reads and writes sizes in bytes, and writes counts and percentages.
package units

import (
	"errors"
	"fmt"
	"math/big"
	"regexp"
	"strconv"
	"strings"
	"unicode"

	"github.com/dustin/go-humanize"
)

const (
	// prefixes holds the first letters of the units, from the smallest up.
	prefixes = "kmgtpe"

	maxTextLength = 64
)

var (
	multipliers = unitTable()

	decimal  = regexp.MustCompile(`^(\d+\.?\d*|\.\d+)$`)
	exponent = regexp.MustCompile(`^[\d.,]+[eE][-+]?\d+$`)
	// oneGroup is a number whose one mark may be a decimal or a thousands mark.
	oneGroup = regexp.MustCompile(`^[1-9]\d{0,2}[.,]\d{3}$`)
	// groupings match numbers in thousands groups, as whole part and fraction.
	groupings = []*regexp.Regexp{
		regexp.MustCompile(`^([1-9]\d{0,2}(?:,\d{3})+)(?:\.(\d+))?$`),
		regexp.MustCompile(`^([1-9]\d{0,2}(?:\.\d{3}){2,})(?:,(\d+))?$`),
		regexp.MustCompile(`^([1-9]\d{0,2}(?:[\p{Zs}'’_]\d{3})+)(?:\.(\d+))?$`),
	}

	errNotASize = errors.New("is not a size; write bytes or a number with a unit, such as 65536, 64KiB or 1.5 MB")
	errTooLarge = errors.New("is too large; a size is less than 16 EiB")
)

func unitTable() map[string]uint64 {
	table := map[string]uint64{"": 1, "b": 1, "byte": 1, "bytes": 1}
	si, iec := uint64(1), uint64(1)
	for _, names := range [][2]string{{"kilo", "kibi"}, {"mega", "mebi"}, {"giga", "gibi"}, {"tera", "tebi"}, {"peta", "pebi"}, {"exa", "exbi"}} {
		name := names[0]
		si, iec = si*1000, iec*1024
		for _, unit := range []string{name[:1] + "b", name + "byte", name + "bytes"} {
			table[unit] = si
		}
		for _, unit := range []string{name[:1] + "i", name[:1] + "ib", names[1] + "byte", names[1] + "bytes"} {
			table[unit] = iec
		}
	}
	return table
}

// ParseSize reads a number of bytes, such as 65536, 1,048,576, 64KiB or
// "1.5 MB", in any case. KB is 1000 bytes and KiB is 1024. With a unit, the
// result is rounded to the nearest byte. Text that can be read in two ways,
// such as "1,500 MB" or 64K, is an error.
func ParseSize(text string) (uint64, error) {
	if size, err := strconv.ParseUint(text, 10, 64); err == nil {
		return size, nil
	}
	text = strings.TrimSpace(text)
	if text == "" {
		return 0, errors.New("the size is empty")
	}
	size, err := parseSize(text)
	if err != nil {
		return 0, fmt.Errorf("%.64q %w", text, err)
	}
	return size, nil
}

// parseSize returns errors that continue a sentence which starts with the text.
func parseSize(text string) (uint64, error) {
	switch {
	case len(text) > maxTextLength || !strings.ContainsAny(text, "0123456789"):
		return 0, errNotASize
	case strings.HasPrefix(text, "-") || strings.HasPrefix(text, "−"):
		return 0, errors.New("is negative; a size is 0 or more")
	case exponent.MatchString(text):
		return 0, errors.New("has an exponent, so a spreadsheet may have rounded it; write out every digit")
	}
	number := strings.TrimRightFunc(text, unicode.IsLetter)
	unit := text[len(number):]
	number = strings.TrimPrefix(strings.TrimSpace(number), "+")

	multiplier, known := multipliers[strings.ToLower(unit)]
	value, err := parseNumber(number, multiplier == 1)
	switch {
	case err != nil:
		return 0, err
	case !known && IsUnit(unit):
		// ls and du mean 1024 by K; Kubernetes and disk makers mean 1000.
		return 0, fmt.Errorf("is ambiguous; write %[1]siB for powers of 1024 or %[1]sB for powers of 1000", strings.ToUpper(unit[:1]))
	case !known:
		return 0, fmt.Errorf("has the unknown unit %q; use B, KB, MB, GB, TB, PB or KiB, MiB, GiB, TiB, PiB", unit)
	case multiplier == 1 && !value.IsInt():
		return 0, errors.New("is not a whole number of bytes; add a unit, or write digits alone")
	}
	value.Mul(value, new(big.Rat).SetUint64(multiplier)).Add(value, big.NewRat(1, 2))
	size := new(big.Int).Quo(value.Num(), value.Denom())
	if !size.IsUint64() {
		return 0, errTooLarge
	}
	return size.Uint64(), nil
}

// parseNumber reads an exact decimal. In bytes there are no fractions, so
// there 65,536 can only be in thousands.
func parseNumber(number string, inBytes bool) (*big.Rat, error) {
	if oneGroup.MatchString(number) && strings.Contains(number, ".") == inBytes {
		return nil, errors.New("is ambiguous, as its mark may be for decimals or for thousands; write digits alone, or a decimal point and a unit")
	}
	for _, grouping := range groupings {
		if parts := grouping.FindStringSubmatch(number); parts != nil {
			digits := strings.FieldsFunc(parts[1], func(r rune) bool { return !unicode.IsDigit(r) })
			number = strings.Join(digits, "") + "." + parts[2]
			break
		}
	}
	if decimal.MatchString(number) {
		if value, ok := new(big.Rat).SetString(number); ok {
			return value, nil
		}
	}
	if decimal.MatchString(strings.Replace(number, ",", ".", 1)) {
		return nil, errors.New("has a comma that does not mark thousands; write decimals with a point, such as 1.5 MB")
	}
	return nil, errNotASize
}

// IsUnit reports whether a word after a number is meant as its unit. That
// includes K, M and the like, which [ParseSize] refuses as ambiguous.
func IsUnit(word string) bool {
	if word == "" || len(word) > len("kibibytes") {
		return false
	}
	word = strings.ToLower(word)
	_, known := multipliers[word]
	return known || len(word) == 1 && strings.Contains(prefixes, word)
}

// FormatSize rounds a size for people to read, such as "64 KiB" or "1.5 GiB".
func FormatSize(size uint64) string { return humanize.IBytes(size) }
