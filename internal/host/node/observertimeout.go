package node

import (
	"slices"
	"time"

	"github.com/duobft/duobft/internal/host/clientcore"
)

// The pause between two requests for the members' view timeout doubles from the first to the longest.
const firstSurveyPause, longestSurveyPause = 100 * time.Millisecond, 10 * time.Second

// learnViewTimeout asks the members until enough have answered. An observer and a member each judge by
// their own view timeout whether the other has gone silent, so the two must be alike.
func (h *observerHost) learnViewTimeout() {
	for pause := firstSurveyPause; ; pause = min(2*pause, longestSurveyPause) {
		survey, err := h.client.Survey(h.ctx)
		if timeout := medianViewTimeout(survey); err == nil && timeout > 0 {
			h.viewTimeout.Store(int64(timeout))
			signal(h.learnt)
			return
		}
		select {
		case <-h.ctx.Done():
			return
		case <-time.After(pause):
		}
	}
}

// medianViewTimeout is zero unless 2f+1 members have answered, which puts it between the values of correct ones.
func medianViewTimeout(survey clientcore.Survey) time.Duration {
	var timeouts []time.Duration
	for i, info := range survey.Infos {
		if survey.Errors[i] == nil && info.Details != nil {
			timeouts = append(timeouts, info.Details.ViewTimeout)
		}
	}
	if len(timeouts) == 0 || len(timeouts) <= 2*survey.Config.Faults {
		return 0
	}
	slices.Sort(timeouts)
	return timeouts[len(timeouts)/2]
}
