// This suite checks the manual against the code: its programs, links and lists.
package manual_test

import (
	"log"
	"os"
	"testing"
)

// The tests name files from the root of the module.
func TestMain(m *testing.M) {
	if err := os.Chdir("../.."); err != nil {
		log.Fatal(err)
	}
	m.Run()
}
