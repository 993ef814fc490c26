package control

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
)

const maxBody = 1 << 20

// empty is the body of a route that takes or gives nothing.
type empty struct{}

// route makes a handler of a function from a request's JSON to the reply's.
func route[In, Out any](f func(*http.Request, In) (Out, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, req *http.Request) {
		var in In
		var out Out
		body, err := io.ReadAll(http.MaxBytesReader(w, req.Body, maxBody))
		if err != nil {
			err = refusal{http.StatusRequestEntityTooLarge, "the body is cut off, or over 1 MiB"}
		} else if err = decode(body, &in); err == nil {
			out, err = f(req, in)
		}
		if err != nil {
			writeError(w, err)
			return
		}
		writeJSON(w, http.StatusOK, out)
	}
}

// routeOn is route for the user or the wallet that the path names.
func routeOn[T, In, Out any](find func(id string) (T, error), f func(T, In) (Out, error)) http.HandlerFunc {
	return route(func(req *http.Request, in In) (out Out, err error) {
		target, err := find(req.PathValue("id"))
		if err != nil {
			return out, err
		}
		return f(target, in)
	})
}

func action(f func()) http.HandlerFunc {
	return route(func(*http.Request, empty) (empty, error) {
		f()
		return empty{}, nil
	})
}

// decode takes no body as {}. It refuses unknown fields, so that a misspelt
// option does not make a test pass for the wrong reason.
func decode(body []byte, into any) error {
	if len(bytes.TrimSpace(body)) == 0 {
		return nil
	}
	if !json.Valid(body) {
		return errors.New("the body is not JSON")
	}
	decoder := json.NewDecoder(bytes.NewReader(body))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(into); err != nil {
		return fmt.Errorf("the body does not fit this route: %w", err)
	}
	return nil
}

// refusal is an error whose status is not 400.
type refusal struct {
	status  int
	message string
}

func (r refusal) Error() string { return r.message }

func notFound(what string) error { return refusal{http.StatusNotFound, "there is no such " + what} }

func writeError(w http.ResponseWriter, err error) {
	status := http.StatusBadRequest
	if r, ok := errors.AsType[refusal](err); ok {
		status = r.status
	}
	writeJSON(w, status, struct {
		Error string `json:"error"`
	}{err.Error()})
}

func writeJSON(w http.ResponseWriter, status int, body any) {
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Cache-Control", "no-store")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body)
}
