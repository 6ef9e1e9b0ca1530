-- Scans a stretch of the catalog, newest first. catalog.py describes an entry and the arguments.
-- Returns the number below which to go on, or 0 at the end, and then each match's role, id and number.

local call, find, sub = redis.call, string.find, string.sub
local catalog, top, wanted, budget = KEYS[1], ARGV[1], tonumber(ARGV[2]), tonumber(ARGV[3])
local gives, state, since, before, text = ARGV[4], ARGV[5], tonumber(ARGV[6]), tonumber(ARGV[7]), ARGV[8]
local terms, indexes = {unpack(ARGV, 9)}, {unpack(KEYS, 2)}
local found, grouped = {0}, gives ~= 'jobs'

local function matches(entry)
  -- Most entries fail the first search, which is the cheapest.
  if text ~= '' and not (find(entry, text, 1, true) and find(entry, text, find(entry, '\30', 1, true), true)) then
    return false
  end
  for i = 1, #terms do
    if not find(entry, terms[i], 1, true) then return false end
  end
  if not (since or before) then return true end
  local created = tonumber(sub(entry, 1, 13))
  return created >= (since or 0) and created < (before or math.huge)
end

-- Tells whether a job is in all the indexes. They are read at the first need, for a whole batch at once.
local function membership(high, low)
  local counts
  return function(id)
    if not counts then
      counts = {}
      for _, index in ipairs(indexes) do
        for _, member in ipairs(call('ZRANGEBYSCORE', index, low, high)) do counts[member] = (counts[member] or 0) + 1 end
      end
    end
    return (counts[id] or 0) == #indexes
  end
end

local function has_state(campaign)
  return state == '' or tonumber(call('HGET', 'spinsmith:campaign:' .. campaign, state) or 0) > 0
end

local function keep(role, id, number)
  for _, part in ipairs({role, id, number}) do found[#found + 1] = part end
  wanted = wanted - 1
  return wanted == 0
end

local size = 64
while budget > 0 do
  for _, index in ipairs(grouped and {} or indexes) do  -- No match lies above an index's next job.
    top = call('ZREVRANGEBYSCORE', index, top, '-inf', 'WITHSCORES', 'LIMIT', 0, 1)[2]
    if not top then return found end
  end
  local batch = call('ZREVRANGEBYSCORE', catalog, top, '-inf', 'LIMIT', 0, size)
  if #batch == 0 then return found end
  local last = call('ZSCORE', catalog, batch[#batch])
  local is_indexed = membership(top, last)
  budget, size = budget - #batch, math.min(2 * size, 2048)
  for i = 1, #batch do
    local entry = batch[i]
    if matches(entry) then
      local role, id, campaign = string.match(entry, '^(%a)(%w+) (%w*)', 14)
      if role == 'c' then
        if grouped and has_state(id) and keep(role, id, call('ZSCORE', catalog, entry)) then return found end
      elseif is_indexed(id) then
        if grouped and campaign ~= '' then  -- A campaign's number is just below those of its jobs.
          last, size = call('ZSCORE', 'spinsmith:campaigns', campaign) or call('ZSCORE', catalog, entry), 64
          if keep('c', campaign, last) then return found end
          break
        end
        if gives ~= 'campaigns' and keep(role, id, call('ZSCORE', catalog, entry)) then return found end
      end
    end
  end
  top = '(' .. last
end
found[1] = sub(top, 2)
return found
