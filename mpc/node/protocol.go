package node

import (
	"encoding/json"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/internal/errs"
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

// reply is a line from the child. Each request gets two: one with Begun, before the
// library sees the request, and one with its outcome.
type reply struct {
	ID     uint64 `json:"id"`
	Begun  bool   `json:"begun"`
	Result string `json:"result"`
	// Error is the library's own message, which may quote a secret.
	Error string `json:"error"`
	// Unusable says why the package did not load, or which function it lacks. It is
	// not made from any request.
	Unusable string `json:"unusable"`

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
