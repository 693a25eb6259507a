package resolver

import "time"

func (c *Client) SetClock(now func() time.Time) { c.now = now }

func (c *Client) CachedAnswers() int {
	c.cache.CleanUp()
	return c.cache.EstimatedSize()
}
