package node

import (
	"encoding/json"
	"regexp"
	"strings"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/errs"
	"github.com/stepup-go/stepup/internal/text"
	"github.com/stepup-go/stepup/mpc"
)

// operation names what child.mjs is to do.
type operation string

const (
	opLoad         operation = "load"
	opBackupHeader operation = "backupHeader"
	opSign         operation = "sign"
	opExportID     operation = "exportId"
	opExport       operation = "export"
)

const (
	digestSize = 32
	maxShare   = 1 << 20
	maxMessage = 1 << 20
	maxPath    = 255
	maxID      = 1024
)

// request is everything that the child is ever told.
type request struct {
	ID        uint64    `json:"id"`
	Operation operation `json:"operation"`
	Relay     string    `json:"relay,omitempty"`
	Chain     string    `json:"chain,omitempty"`
	Share     string    `json:"share,omitempty"`
	Path      []uint32  `json:"path,omitempty"`
	RoomID    string    `json:"roomId,omitempty"`
	Message   []byte    `json:"message,omitempty"`
	ExportID  string    `json:"exportId,omitempty"`
}

type reply struct {
	ID        uint64 `json:"id"`
	Result    string `json:"result"`
	Error     string `json:"error"`
	NotLoaded bool   `json:"notLoaded"` // the error is from loading the package

	// These answer opBackupHeader. They are empty if the package lacks either.
	AppID  string `json:"appId"`
	APIKey string `json:"apiKey"`
}

// chainNames has the library's name for each chain.
var chainNames = map[stepup.Chain]string{stepup.ChainEVM: "EVM", stepup.ChainSolana: "SVM"}

// newRequest checks a job, and takes from it the fields that op uses.
func newRequest(op operation, job mpc.Job) (request, error) {
	req := request{Operation: op, Chain: chainNames[job.Chain], Share: string(job.Share.Bytes())}
	switch {
	case req.Chain == "":
		return req, errs.Invalid("Job.Chain must be stepup.ChainEVM or stepup.ChainSolana")
	case len(req.Share) > maxShare || !json.Valid([]byte(req.Share)):
		return req, errs.Invalid("Job.Share must be the JSON that Dynamic's library made, of at most 1 MiB")
	case op == opExportID:
		return req, nil
	case job.RoomID == "" || len(job.RoomID) > maxID:
		return req, errs.Invalid("Job.RoomID must be the id of an open room, of at most %d bytes", maxID)
	case len(job.Path) > maxPath:
		return req, errs.Invalid("Job.Path has more than %d steps", maxPath)
	}
	req.RoomID, req.Path = job.RoomID, job.Path

	if op == opExport {
		if req.ExportID = job.ExportID; req.ExportID == "" || len(req.ExportID) > maxID {
			return req, errs.Invalid("Job.ExportID must be what ExportID returned, of at most %d bytes", maxID)
		}
		return req, nil
	}
	switch req.Message = job.Message; {
	case job.Chain == stepup.ChainEVM && len(job.Message) != digestSize:
		return req, errs.Invalid("Job.Message must be a %d-byte digest for an EVM wallet", digestSize)
	case len(job.Message) == 0 || len(job.Message) > maxMessage:
		return req, errs.Invalid("Job.Message must have from 1 byte to 1 MiB")
	}
	return req, nil
}

const (
	// shortestPiece is the least of a share that is recognised inside a message.
	shortestPiece = 8
	// longestWord is the most that is taken for a word. Anything longer may be a key.
	longestWord = 24
)

// encodedData matches hex, base58 and base64, and bytes that are listed as numbers.
var encodedData = regexp.MustCompile(`(?:[[:xdigit:]]{1,3}[, ]+){8,}[[:xdigit:]]*|[[:alnum:]+]{8,}`)

// scrub makes the library's error fit to show. It removes every piece of the
// share, and whatever else looks like key material.
func scrub(message, share string) string {
	return text.Scrub(encodedData.ReplaceAllStringFunc(message, func(word string) string {
		if len(word) > longestWord || strings.ContainsAny(word, ", ") || hasPieceOf(word, share) {
			return "[redacted]"
		}
		return word
	}))
}

func hasPieceOf(word, share string) bool {
	for ; len(word) >= shortestPiece; word = word[1:] {
		if strings.Contains(share, word[:shortestPiece]) {
			return true
		}
	}
	return false
}
