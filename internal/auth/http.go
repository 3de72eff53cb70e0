package auth

import (
	"context"
	"net/http"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

type callerKey struct{}

// WithRequest returns a request's context, with its credentials for [Guard.Check] and [Guard.Readable].
func WithRequest(r *http.Request) context.Context {
	return context.WithValue(r.Context(), callerKey{}, caller{r.Header.Get("Authorization"), r.TLS})
}

// Allow reports whether a request meets a need. If it does not, Allow has answered it.
func (g *Guard) Allow(w http.ResponseWriter, r *http.Request, need Need) bool {
	err := g.check(caller{r.Header.Get("Authorization"), r.TLS}, need)
	if err == nil {
		return true
	}
	code := http.StatusForbidden
	if status.Code(err) == codes.Unauthenticated {
		code = http.StatusUnauthorized
		w.Header().Set("WWW-Authenticate", `Basic realm="placer: any user, and a token as the password", charset="UTF-8"`)
	}
	http.Error(w, status.Convert(err).Message(), code)
	return false
}
