-- The twins of package record's changes. KEYS[1] holds the format's version,
-- and ARGV begins with ours, the time and the name of the change.
local version, now = ARGV[1], tonumber(ARGV[2])
local stored_version = redis.call('GET', KEYS[1])
if stored_version and stored_version ~= version then
  return {'version', stored_version}
end

local max_skew = 2000 -- record.MaxSkew

-- tostring would round to 14 digits.
local function decimal(n) return string.format('%.0f', n) end

local function damaged(key) error({damaged = key}) end

local function split(value)
  local fields = {}
  for field in string.gmatch(value .. ' ', '([^ ]*) ') do fields[#fields + 1] = field end
  return fields
end

local function natural(field)
  local n = string.find(field or '', '^%d+$') and tonumber(field)
  return n and n < 2 ^ 53 and n
end

local function get(key)
  local stored = redis.call('GET', key)
  if not stored then return nil end
  local expires, value = string.match(stored, '^(%d+) (.*)$')
  if not expires then damaged(key) end
  if tonumber(expires) > now then return value end
end

local function put(key, value, expires)
  if expires <= now then return redis.call('DEL', key) end
  if not stored_version then stored_version = redis.call('SET', KEYS[1], version) end
  redis.call('SET', key, decimal(expires) .. ' ' .. value, 'PX', decimal(expires - now))
end

local function load_window(key)
  local value = get(key)
  if not value then return {slots = {}} end
  local n = split(value)
  if #n % 3 ~= 2 then damaged(key) end
  for i = 1, #n do n[i] = natural(n[i]) or damaged(key) end
  local w = {per = n[1], limit = n[2], slots = {}}
  for i = 3, #n, 3 do
    w.slots[#w.slots + 1] = {first = n[i] - n[i + 1], last = n[i], amount = n[i + 2]}
  end
  return w
end

local function redate(w)
  local moved = false
  for _, s in ipairs(w.slots) do
    if s.last > now + max_skew then s.first, s.last, moved = math.min(s.first, now), now, true end
  end
  return moved
end

local function slide(w)
  local kept, used = {}, 0
  for _, s in ipairs(w.slots) do
    if s.amount > 0 and s.last + w.per > now then
      kept[#kept + 1], used = s, used + s.amount
    end
  end
  w.slots = kept
  return used
end

local function add_to_window(w, amount)
  local width = math.ceil(w.per / 60)
  for _, s in ipairs(w.slots) do
    if math.floor(s.last / width) == math.floor(now / width) then
      s.first, s.last, s.amount = math.min(s.first, now), math.max(s.last, now), s.amount + amount
      return
    end
  end
  w.slots[#w.slots + 1] = {first = now, last = now, amount = amount}
end

local function save_window(key, w)
  local fields, expires = {decimal(w.per), decimal(w.limit)}, 0
  for _, s in ipairs(w.slots) do
    fields[#fields + 1] = string.format('%.0f %.0f %.0f', s.last, s.last - s.first, s.amount)
    expires = math.max(expires, s.last + w.per)
  end
  put(key, table.concat(fields, ' '), expires)
end

-- Each change returns a word and a number.
local changes = {}
local key = KEYS[2]
local function argument(i) return tonumber(ARGV[3 + i]) end

function changes.take()
  local w, amount = load_window(key), argument(3)
  w.limit, w.per = argument(1), argument(2)
  local redated = redate(w)
  local used = slide(w)
  local fits = amount <= w.limit - used
  local counted = fits and amount > 0
  if counted then add_to_window(w, amount) end
  if counted or redated then save_window(key, w) end
  if not fits then return 'no', used end
  return 'yes', used + amount
end

function changes.give_back()
  local w, amount, taken_at = load_window(key), argument(1), argument(2)
  for _, s in ipairs(w.slots) do
    if s.first <= taken_at and taken_at <= s.last then
      s.amount = math.max(s.amount - amount, 0)
      slide(w)
      save_window(key, w)
      return 'yes', 0
    end
  end
  return 'no', 0
end

-- The words are those of state.Reason.
function changes.attempt()
  local delay, retry_window, remember, good_retries = argument(1), argument(2), argument(3), argument(4)
  local retries_key = KEYS[3]
  local retries = natural(get(retries_key) or '0') or damaged(retries_key)
  if retries >= good_retries then
    put(retries_key, decimal(retries), now + remember)
    return 'known client', 0
  end
  local triplet = get(key)
  if not triplet then
    put(key, decimal(now), now + retry_window)
    return 'first attempt', delay
  elseif triplet == 'passed' then
    put(key, 'passed', now + remember)
    return 'known triplet', 0
  end
  local first = natural(triplet) or damaged(key)
  if first > now + max_skew then
    first = now
    put(key, decimal(now), now + retry_window)
  end
  if now < first + delay then return 'retried too early', first + delay - now end
  put(key, 'passed', now + remember)
  put(retries_key, decimal(retries + 1), now + remember)
  return 'retried', 0
end

function changes.renew()
  local holder, until_time = ARGV[4], argument(2)
  for k = 2, #KEYS do
    local sound, value = pcall(get, KEYS[k])
    local old, leases, expires = split(sound and value or ''), {}, 0
    local function keep(name, count, lapses)
      if count and lapses and count > 0 and lapses > now then
        if lapses > until_time + max_skew then lapses = until_time end
        leases[#leases + 1] = name .. ' ' .. decimal(count) .. ' ' .. decimal(lapses)
        expires = math.max(expires, lapses)
      end
    end
    for i = 1, #old, 3 do
      if old[i] ~= holder then keep(old[i], natural(old[i + 1]), natural(old[i + 2])) end
    end
    keep(holder, argument(k + 1), until_time)
    put(KEYS[k], table.concat(leases, ' '), expires)
  end
  return 'yes', 0
end

function changes.put()
  if argument(3) == 1 and get(key) then return 'no', 0 end
  if ARGV[7] and (get(key) or '') ~= ARGV[7] then return 'no', 0 end
  put(key, ARGV[4], argument(2))
  return 'yes', 0
end

function changes.add()
  local old = get(key) or '0'
  if not string.find(old, '^[-+]?%d+$') then damaged(key) end
  local sum = tonumber(old) + argument(1)
  if math.abs(sum) > 2 ^ 52 then damaged(key) end
  put(key, decimal(sum), argument(2))
  return 'yes', sum
end

local ok, word, number = pcall(changes[ARGV[3]])
if ok then return {word, decimal(number)} end
if type(word) ~= 'table' then return {err = word} end
return word.damaged and {'damaged', word.damaged} or word
