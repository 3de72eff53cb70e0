package main

import (
	"errors"
	"strconv"
)

// replaceFlag is a switch that may also have a number. Switched on, it is 1.
type replaceFlag struct{ number *uint }

// Type makes help and the YAML file treat it as a switch.
func (replaceFlag) Type() string { return "bool" }

func (replaceFlag) IsBoolFlag() bool { return true }

func (f replaceFlag) String() string {
	if f.number == nil || *f.number == 0 {
		return "false"
	}
	return strconv.FormatUint(uint64(*f.number), 10)
}

func (f replaceFlag) Set(text string) error {
	number, err := strconv.ParseUint(text, 10, 16)
	if err != nil {
		on, err := strconv.ParseBool(text)
		if err != nil {
			return errors.New("it must be true, false, or the number that a refusal has named")
		}
		number = 0
		if on {
			number = 1
		}
	}
	*f.number = uint(number)
	return nil
}
