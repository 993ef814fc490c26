package session

import (
	"context"
	"net/http"

	"github.com/golang-jwt/jwt/v5"

	"github.com/stepup-go/stepup/internal/api"
	"github.com/stepup-go/stepup/internal/claims"
	"github.com/stepup-go/stepup/internal/lineage"
	"github.com/stepup-go/stepup/tokenstate"
)

// This file is for states that the first release saved. Their Login has no digests, so
// nothing shows which JWT their session came from. Such a state adopts one JWT of its user
// as its first, so that a bot which is upgraded can restart with the JWT that it was given.

// withLegacyLineage starts a lineage at the stored session, if the digests do not cover it.
func (r record) withLegacyLineage() record {
	if r.session != nil && !r.Has(r.session.JWT()) {
		r.Lineage, r.legacy = lineage.Start(r.ID, r.session.JWT()), true
	}
	return r
}

func (r record) mayAdopt(s *Session) bool { return r.legacy && sameUser(r.session, s) }

// applyAdoption makes a JWT that Dynamic signed the first of a legacy state's lineage.
func applyAdoption(state tokenstate.State, s *Session) tokenstate.State {
	if stored := recordOf(state); stored.mayAdopt(s) {
		state.Login = lineage.Seed(stored.ID, s.JWT()).Add(state.Session).String()
	}
	return state
}

// adoptIfLegacy opens a legacy state to a JWT that Dynamic no longer accepts, if one of
// the environment's keys signed it.
func adoptIfLegacy(ctx context.Context, store *store, remote remote, seen record, s *Session) error {
	if !seen.mayAdopt(s) {
		return nil
	}
	var set claims.KeySet
	call := api.Call{Method: http.MethodGet, Path: claims.KeySetPath, Out: &set}
	if _, err := remote.api.Do(ctx, call); err != nil || !isSignedBy(set, s) {
		return err
	}
	remote.log.InfoContext(ctx, "stored session upgraded", "user", s.User)
	return store.update(ctx, func(state tokenstate.State) (tokenstate.State, error) {
		return applyAdoption(state, s), nil
	})
}

// isSignedBy checks only the signature of s, which may have expired.
func isSignedBy(set claims.KeySet, s *Session) bool {
	var keys jwt.VerificationKeySet
	for _, key := range set.SigningKeys() {
		keys.Keys = append(keys.Keys, key.Public)
	}
	_, err := jwt.Parse(s.JWT(), func(*jwt.Token) (any, error) { return keys, nil },
		jwt.WithValidMethods([]string{claims.Algorithm}), jwt.WithoutClaimsValidation())
	return err == nil
}
