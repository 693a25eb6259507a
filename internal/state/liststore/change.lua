-- Changes a set and the expiries of its members in one step. Every call also
-- clears away some of the members that have expired.
local set, expiries = KEYS[1], KEYS[2]
local now, what, member, expires = ARGV[1], ARGV[2], ARGV[3], ARGV[4]

local function remove(...)
  redis.call('ZREM', expiries, ...)
  -- Redis drops an empty set, and readers take a missing one for an accident.
  if redis.call('SREM', set, ...) > 0 and redis.call('EXISTS', set) == 0 then
    redis.call('SADD', set, '#')
  end
end

if what == 'remove' then
  remove(member)
elseif what ~= 'clear' then
  local is_new = redis.call('SADD', set, member) == 1
  local old = redis.call('ZSCORE', expiries, member)
  if is_new or what == 'set' or old and tonumber(old) < tonumber(expires) then
    redis.call('ZADD', expiries, expires, member)
  end
end

local expired = redis.call('ZRANGEBYSCORE', expiries, '-inf', now, 'LIMIT', 0, 2000)
if #expired > 0 then remove(unpack(expired)) end
return 0
