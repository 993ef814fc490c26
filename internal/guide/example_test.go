// This server lets its users unlink a credential and withdraw money.
package main

import (
	"fmt"
	"log"
	"log/slog"
	"net/http"
	"os"
	"time"

	"github.com/stepup-go/stepup"
	"github.com/stepup-go/stepup/backend"
)

func main() {
	b, err := backend.New(backend.Config{Client: stepup.Config{
		EnvironmentID: os.Getenv("DYNAMIC_ENVIRONMENT_ID"),
		BaseURL:       os.Getenv("DYNAMIC_BASE_URL"), // empty for Dynamic itself
		Origin:        "https://app.example.com",     // where your page is served
		ConfirmMinAge: 24 * time.Hour,
		Logger:        slog.Default(),
	}})
	if err != nil {
		log.Fatal(err)
	}
	mux := http.NewServeMux()
	mux.Handle("POST /proofs", b.Proofs())
	mux.HandleFunc("DELETE /credentials/{id}", func(w http.ResponseWriter, r *http.Request) {
		if err := backend.ClientFrom(r.Context()).Unlink(r.Context(), r.PathValue("id")); err != nil {
			b.Error(w, r, err)
			return
		}
		w.WriteHeader(http.StatusNoContent)
	})
	mux.HandleFunc("POST /withdraw/{amount}", func(w http.ResponseWriter, r *http.Request) {
		op := stepup.Operation{Action: "withdraw", Target: r.PathValue("amount")}
		if err := backend.ClientFrom(r.Context()).Confirm(r.Context(), op); err != nil {
			b.Error(w, r, err)
			return
		}
		user, _ := backend.UserFrom(r.Context())
		fmt.Fprintln(w, "paid", user.ID) // pay here
	})
	log.Fatal(http.ListenAndServe("localhost:"+os.Getenv("PORT"), b.Authenticate(mux)))
}
