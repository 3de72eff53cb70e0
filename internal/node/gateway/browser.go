package gateway

import (
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"
)

// forbidRunning keeps a browser from showing an answer as a page, and another
// site from loading it as a script or an image.
func forbidRunning(h http.Header) {
	h.Set("X-Content-Type-Options", "nosniff")
	h.Set("Content-Security-Policy", "default-src 'none'; sandbox")
	h.Set("Cross-Origin-Resource-Policy", "same-origin")
}

// checkBrowser refuses what a web page could make its reader's browser send.
func (g *Gateway) checkBrowser(r *http.Request, access Access) error {
	// Browsers add these to every write, and pages cannot remove them. No page of
	// placer's own writes, so even the same origin is refused.
	if access != Read && (r.Header["Origin"] != nil || r.Header["Sec-Fetch-Site"] != nil) {
		return refuse(http.StatusForbidden, "web pages may not write to this node")
	}
	return CheckHost(r, g.options.Hosts)
}

// CheckHost refuses a request for a name that is not the node's. [Options] explains hosts.
func CheckHost(r *http.Request, hosts []string) error {
	host := strings.ToLower(strings.TrimSuffix((&url.URL{Host: r.Host}).Hostname(), "."))
	if _, err := netip.ParseAddr(host); err == nil || hosts == nil || host == "" || host == "localhost" ||
		slices.ContainsFunc(hosts, func(name string) bool { return strings.EqualFold(name, host) }) {
		return nil
	}
	return refuse(http.StatusForbidden, "this node is on loopback and is not called %q; use its IP address, or give it that name with --advertise-http", host)
}
