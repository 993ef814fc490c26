package main

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"github.com/stepup-go/stepup"
)

// cents is an amount of money.
type cents int64

const (
	minAmount cents = 1_00
	maxAmount cents = 10_000_00
)

// amountPattern takes a comma only between thousands, because 25,50 is not 2,550.
var amountPattern = regexp.MustCompile(`^\$? ?(\d+|[1-9]\d{0,2}(?:,\d{3})+)?(?:\.(\d*))?$`)

// parseAmount reads dollars as people type them, such as 25.50, 1,000 or $25.
func parseAmount(typed string) (cents, error) {
	match := amountPattern.FindStringSubmatch(strings.TrimSpace(typed))
	if match == nil || match[1]+match[2] == "" {
		return 0, badAmount("must be a number of dollars, such as 25.50 or 1,000")
	}
	dollars, fraction := strings.ReplaceAll(match[1], ",", ""), match[2]
	if len(fraction) > 2 {
		return 0, badAmount("may have only two digits after the point")
	}
	n, err := strconv.ParseInt(dollars+(fraction + "00")[:2], 10, 64)
	if err != nil || cents(n) < minAmount || cents(n) > maxAmount {
		return 0, badAmount("must be from 1 to 10,000 dollars")
	}
	return cents(n), nil
}

// badAmount wraps ErrInvalidInput, so that Backend.Error shows its words to the person.
func badAmount(rule string) error {
	return fmt.Errorf("the amount %s: %w", rule, stepup.ErrInvalidInput)
}

func (c cents) String() string {
	return strings.TrimSuffix(fmt.Sprintf("$%d.%02d", c/100, c%100), ".00")
}
