//go:build unix

package page_test

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/placer/placer/internal/test/await"
)

// browser is a tab of Chromium, driven over its debugging pipe. The driver
// libraries take longer to compile than all these tests take to run.
type browser struct {
	t        *testing.T
	commands *os.File
	pipe     *os.File
	answers  *bufio.Reader
	id       int
	session  string
	// requests has the URL of every request, and complaints every exception and breach of the page's policy.
	requests, complaints []string
}

type params = map[string]any

func startBrowser(t *testing.T) *browser {
	program, err := exec.LookPath("chromium")
	if err != nil || testing.Short() {
		t.Skip("this test needs chromium on PATH, and does not run with -short")
	}
	theirIn, commands, err1 := os.Pipe()
	answers, theirOut, err2 := os.Pipe()
	profile, err3 := os.MkdirTemp("", "chromium") //nolint:usetesting // dying helpers may still write to it, which would fail the test
	if err := errors.Join(err1, err2, err3); err != nil {
		t.Fatal(err)
	}
	cmd := exec.Command(program, "--headless", "--remote-debugging-pipe", "--user-data-dir="+profile, "--disable-gpu", "--hide-scrollbars",
		"--no-first-run", "--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic",
		"--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
	if os.Geteuid() == 0 {
		cmd.Args = append(cmd.Args, "--no-sandbox")
	}
	cmd.Env = append(os.Environ(), "TMPDIR="+profile)
	cmd.ExtraFiles, cmd.SysProcAttr = []*os.File{theirIn, theirOut}, &syscall.SysProcAttr{Setpgid: true}
	if err := errors.Join(cmd.Start(), theirIn.Close(), theirOut.Close()); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		_ = errors.Join(syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL), cmd.Wait(), commands.Close(), answers.Close(), os.RemoveAll(profile))
	})
	b := &browser{t: t, commands: commands, pipe: answers, answers: bufio.NewReader(answers)}
	var tab struct{ TargetID, SessionID string }
	b.call("Target.createTarget", params{"url": "about:blank"}, &tab)
	b.call("Target.attachToTarget", params{"targetId": tab.TargetID, "flatten": true}, &tab)
	b.session = tab.SessionID
	for _, domain := range []string{"Runtime", "Log", "Network"} {
		b.call(domain+".enable", nil, nil)
	}
	b.screen(1280, "light")
	return b
}

func (b *browser) call(method string, in params, out any) {
	b.t.Helper()
	if err := b.try(method, in, out); err != nil {
		b.t.Fatalf("%s: %v", method, err)
	}
}

func (b *browser) try(method string, in params, out any) error {
	b.id++
	command := params{"id": b.id, "method": method, "params": in}
	if b.session != "" {
		command["sessionId"] = b.session
	}
	encoded, _ := json.Marshal(command)
	if _, err := b.commands.Write(append(encoded, 0)); err != nil {
		return err
	}
	if err := b.pipe.SetReadDeadline(time.Now().Add(2 * time.Minute)); err != nil {
		return err
	}
	for {
		data, err := b.answers.ReadBytes(0)
		if err != nil {
			return err
		}
		var m struct {
			ID            int
			Method        string
			Result, Error json.RawMessage
			Params        struct {
				Request struct{ URL string }
				Entry   struct{ Source string }
			}
		}
		switch err := json.Unmarshal(data[:len(data)-1], &m); {
		case err != nil:
			return err
		case m.Method == "Network.requestWillBeSent":
			b.requests = append(b.requests, m.Params.Request.URL)
		case m.Method == "Runtime.exceptionThrown", m.Params.Entry.Source == "security", m.Params.Entry.Source == "rendering":
			b.complaints = append(b.complaints, string(data))
		case m.ID != b.id:
		case m.Error != nil:
			return errors.New(string(m.Error))
		case out == nil:
			return nil
		default:
			return json.Unmarshal(m.Result, out)
		}
	}
}

// evaluate gives an expression's value as text. It fails during a navigation.
func (b *browser) evaluate(expression string) (string, error) {
	var out struct {
		Result           struct{ Value any }
		ExceptionDetails json.RawMessage
	}
	err := b.try("Runtime.evaluate", params{"expression": expression, "returnByValue": true, "awaitPromise": true}, &out)
	if out.ExceptionDetails != nil {
		err = errors.New(string(out.ExceptionDetails))
	}
	return fmt.Sprint(out.Result.Value), err
}

// await waits until an expression's value contains want.
func (b *browser) await(expression, want string) {
	b.t.Helper()
	await.Until(b.t, func() error {
		got, err := b.evaluate(expression)
		if err != nil || !strings.Contains(got, want) {
			return errors.Join(err, fmt.Errorf("%s is %q, which lacks %q", expression, got, want))
		}
		return nil
	})
}

func (b *browser) awaitText(selector, want string) {
	b.t.Helper()
	b.await(fmt.Sprintf("document.readyState === 'complete' && document.querySelector(%q).innerText", selector), want)
}

func (b *browser) open(url string) {
	b.t.Helper()
	b.call("Page.navigate", params{"url": url}, nil)
	b.await("document.readyState", "complete")
}

func (b *browser) screen(width int, scheme string) {
	b.call("Emulation.setDeviceMetricsOverride", params{"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": width < 600}, nil)
	b.call("Emulation.setEmulatedMedia", params{"features": []params{{"name": "prefers-color-scheme", "value": scheme}}}, nil)
}

// keys presses "Tab", "Enter" and "/", and types anything else.
func (b *browser) keys(keys ...string) {
	for _, key := range keys {
		press, special := map[string]params{"Tab": {"windowsVirtualKeyCode": 9}, "Enter": {"windowsVirtualKeyCode": 13, "text": "\r"}, "/": {"text": "/"}}[key]
		if !special {
			b.call("Input.insertText", params{"text": key}, nil)
			continue
		}
		press["key"], press["type"] = key, "keyDown"
		b.call("Input.dispatchKeyEvent", press, nil)
	}
}

// screenshot saves the whole page in the directory that PLACER_SCREENSHOTS names, if it does.
func (b *browser) screenshot(name string) {
	dir := os.Getenv("PLACER_SCREENSHOTS")
	if dir == "" {
		return
	}
	var shot struct {
		CSSContentSize struct{ Width, Height float64 }
		Data           []byte
	}
	b.call("Page.getLayoutMetrics", nil, &shot)
	clip := params{"x": 0, "y": 0, "width": shot.CSSContentSize.Width, "height": shot.CSSContentSize.Height, "scale": 1}
	b.call("Page.captureScreenshot", params{"captureBeyondViewport": true, "clip": clip}, &shot)
	if err := os.WriteFile(filepath.Join(dir, name+".png"), shot.Data, 0o644); err != nil {
		b.t.Fatal(err)
	}
}
