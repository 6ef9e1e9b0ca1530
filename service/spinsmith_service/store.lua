-- Every change to the store, each atomic. A reply can be lost after its change was made, and the call is
-- then repeated, so each must be safe to repeat. JSON stays opaque here, since cjson would alter it.
-- docs/reference/stored-formats.md lists the keys.

local function key(...) return 'spinsmith:' .. table.concat({...}, ':') end
local call = redis.call
local MOST_NAMED = 12  -- The operation, and the most arguments that any takes by name.
local clock = call('TIME')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)
local function whole(number) return string.format('%d', number) end
local function is_open(state) return state == 'queued' or state == 'running' end

local function touch(id)
  local revision = call('INCR', key('revision'))
  call('HSET', key('job', id), 'revision', revision)
  call('ZADD', key('changes'), revision, id)
end

local function state_of(id) return call('HGET', key('job', id), 'state') end

-- The jobs that an id stands for: a campaign's members, or the one job.
local function jobs_of(what, id)
  if call('EXISTS', key(what, id)) == 0 then return nil end
  return what == 'job' and {id} or call('ZRANGE', key('members', id), 0, -1)
end

-- A queued job enters its lane once the jobs whose files it takes, its parents, have all finished.
local waits = {}
local function must_wait(record)
  if waits[record] == nil then
    waits[record] = false
    for parent in string.gmatch(call('HGET', record, 'parents') or '', '%x+') do
      if is_open(state_of(parent)) then waits[record] = true end
    end
  end
  return waits[record]
end

local function enqueue(id)
  local number, lane, campaign = unpack(call('HMGET', key('job', id), 'number', 'lane', 'campaign'))
  if campaign and must_wait(key('campaign', campaign)) or must_wait(key('job', id)) then return end
  call('ZADD', key('queue', lane), number, id)
  call('ZADD', key('lanes'), 'NX', 0, lane)
end

local function wake_children(parent)
  waits = {}
  for _, child in ipairs(call('SMEMBERS', key('children', parent))) do
    for _, id in ipairs(jobs_of('job', child) or jobs_of('campaign', child) or {}) do
      if state_of(id) == 'queued' then enqueue(id) end
    end
  end
end

-- The only place where a job's state changes, so that the indexes and counts always agree with it.
local function move(id, state)
  local job = key('job', id)
  local old, number, lane, campaign = unpack(call('HMGET', job, 'state', 'number', 'lane', 'campaign'))
  if old then
    call('ZREM', key('state', old), id)
    if campaign then call('HINCRBY', key('campaign', campaign), old, -1) end
  end
  if old == 'queued' then
    call('ZREM', key('queue', lane), id)
    if call('EXISTS', key('queue', lane)) == 0 then call('ZREM', key('lanes'), lane) end
  elseif old == 'running' then
    call('ZREM', key('leases'), id)
    call('HDEL', job, 'owner')
  end
  if not state then return end
  call('HSET', job, 'state', state)
  call('ZADD', key('state', state), number, id)
  if campaign then call('HINCRBY', key('campaign', campaign), state, 1) end
  if state == 'queued' then
    enqueue(id)
  elseif state ~= 'running' then
    call('HSET', job, 'finished', whole(now))
    wake_children(id)
  end
  touch(id)
end

-- catalog.py describes the lines and their pages.
local PAGE_LINES = 256
local function page_of(number) return key('catalog', 1, math.floor(number / PAGE_LINES)) end
local function put(name, text) return text == '' and call('DEL', name) or call('SET', name, text) end

local function line_of(what, id, number, created, campaign, terms)
  return string.format('%013d%s%s %d %s', created, string.sub(what, 1, 1), id, number, campaign or '') .. terms .. '\n'
end

local function add_line(what, id, number, campaign, terms)
  call('APPEND', page_of(number), line_of(what, id, number, now, campaign, terms))
  call('HINCRBY', key('catalog', 1), 'lines', 1)
  call('HSET', key('catalog', 1), 'number', number)
end

local function remove_lines(numbers)
  local pages, removed = {}, 0
  for number in pairs(numbers) do pages[page_of(number)] = true end
  for page in pairs(pages) do
    put(page, (string.gsub(call('GET', page) or '', '%w+ (%d+) [^\n]*\n', function(number)
      if not numbers[number] then return nil end
      removed = removed + 1
      return ''
    end)))
  end
  if call('HINCRBY', key('catalog', 1), 'lines', -removed) <= 0 then call('DEL', key('catalog', 1)) end
end

local function add_job(id, kind, lane, about, terms, campaign)
  local number = call('INCR', key('number'))
  call('HSET', key('job', id), 'number', number, 'kind', kind, 'lane', lane, 'about', about, 'created', whole(now))
  call('ZADD', key('jobs'), number, id)
  add_line('job', id, number, campaign, terms)
  if campaign then
    call('HSET', key('job', id), 'campaign', campaign)
    call('ZADD', key('members', campaign), number, id)
  end
  move(id, 'queued')
end

local function has_room(count, most) return call('ZCARD', key('state', 'queued')) + count <= tonumber(most) end

local function use_uploads(user, uploads)
  for upload in string.gmatch(uploads, '%x+') do
    call('SADD', key('users', upload), user)
    call('ZREM', key('unused'), upload)
  end
end

local function free_uploads(user, uploads)
  for upload in string.gmatch(uploads or '', '%x+') do
    call('SREM', key('users', upload), user)
    if call('EXISTS', key('users', upload)) == 0 then call('ZADD', key('unused'), 'NX', whole(now), upload) end
  end
end

-- Stores what a job and a campaign have in common. Returns a reply if nothing more is to be done.
local function admit(record, id, count, most, once, digest, spec, uploads, parents, scanners)
  if call('EXISTS', record) == 1 then return {'ok', id} end
  if once ~= '' then
    local earlier, earlier_digest = unpack(call('HMGET', key('once', once), 'id', 'digest'))
    if earlier then return {earlier_digest == digest and 'ok' or 'reused', earlier} end
  end
  if not has_room(count, most) then return {'full', id} end
  for parent in string.gmatch(parents, '%x+') do
    if call('EXISTS', key('job', parent), key('kept', parent)) == 0 then return {'orphan', parent} end
  end
  call('SET', key('spec', id), spec)
  call('HSET', record, 'once', once, 'uploads', uploads, 'parents', parents, 'scanners', scanners)
  if once ~= '' then call('HSET', key('once', once), 'id', id, 'digest', digest) end
  use_uploads(id, uploads)
  for parent in string.gmatch(parents, '%x+') do call('SADD', key('children', parent), id) end
end

local function retract(record, id)
  local once, uploads, parents = unpack(call('HMGET', record, 'once', 'uploads', 'parents'))
  if once and once ~= '' then call('DEL', key('once', once)) end
  free_uploads(id, uploads)
  for parent in string.gmatch(parents or '', '%x+') do
    call('SREM', key('children', parent), id)
    if call('EXISTS', key('children', parent)) == 0 and call('DEL', key('kept', parent)) == 1 then
      call('SADD', key('trash'), parent)
    end
  end
  call('DEL', record, key('spec', id))
end

-- A job's result no longer stands for its recipe.
local function withdraw_result(id)
  local recipe, reused, campaign = unpack(call('HMGET', key('job', id), 'recipe', 'reused', 'campaign'))
  if recipe then call('ZREM', key('results', recipe), id) end
  if reused then
    call('HDEL', key('job', id), 'reused')
    call('HINCRBY', key('campaign', campaign), 'reused', -1)
  end
end

local function remove_job(id)
  local kind, campaign, state, ending, finisher, warned =
    unpack(call('HMGET', key('job', id), 'kind', 'campaign', 'state', 'ending', 'finisher', 'warned'))
  move(id, nil)
  withdraw_result(id)
  touch(id)  -- Its entry in `changes` stays, and tells those who poll that it is gone.
  call('ZREM', key('jobs'), id)
  call('ZREM', key('kind', kind), id)  -- An index of the first release.
  if campaign then call('ZREM', key('members', campaign), id) end
  if campaign and warned then call('HINCRBY', key('campaign', campaign), 'warned', -1) end
  call('DEL', key('checkpoint', id), key('history', id), key('preview', id))
  if state == 'succeeded' and call('EXISTS', key('children', id)) == 1 then
    -- Its files stay for as long as any job that takes one.
    call('HSET', key('kept', id), 'state', state, 'ending', ending, 'finisher', finisher)
  else
    call('SADD', key('trash'), id)
  end
  retract(key('job', id), id)
end

local function owns(id, token) return call('HGET', key('job', id), 'owner') == token end

local operations = {}

-- Runs the commands after it, each given as its length and its words.
function operations.read()
  local replies, at = {}, 2
  while at <= #ARGV do
    replies[#replies + 1] = call(unpack(ARGV, at + 1, at + ARGV[at]))
    at = at + 1 + ARGV[at]
  end
  return replies
end

function operations.submit_job(id, most, once, digest, spec, uploads, parents, scanners, kind, about, terms)
  local reply = admit(key('job', id), id, 1, most, once, digest, spec, uploads, parents, scanners)
  if reply then return reply end
  add_job(id, kind, 'kind:' .. kind, about, terms, nil)
  return {'ok', id}
end

-- After the named arguments come the members, each as
-- its id, its `about`, its `terms` and the earlier jobs of its chain.
function operations.submit_campaign(id, most, once, digest, spec, uploads, parents, scanners, kind, about, terms)
  local count = (#ARGV - MOST_NAMED) / 4
  local reply = admit(key('campaign', id), id, count, most, once, digest, spec, uploads, parents, scanners)
  if reply then return reply end
  local number = call('INCR', key('number'))
  call('HSET', key('campaign', id), 'about', about, 'created', whole(now))
  call('ZADD', key('campaigns'), number, id)
  add_line('campaign', id, number, nil, terms)
  for i = MOST_NAMED + 1, #ARGV, 4 do
    local member, earlier = ARGV[i], ARGV[i + 3]
    if earlier ~= '' then call('HSET', key('job', member), 'parents', earlier) end
    for parent in string.gmatch(earlier, '%x+') do call('SADD', key('children', parent), member) end
    add_job(member, kind, id, ARGV[i + 1], ARGV[i + 2], id)
  end
  return {'ok', id}
end

-- Writes a page of the catalog anew, from ids and their `terms`. What was submitted meanwhile keeps its line.
function operations.write_catalog(page)
  local low, given, old, found, lines = page * PAGE_LINES, {}, {}, {}, {}
  for i = 3, #ARGV, 2 do given[ARGV[i]] = ARGV[i + 1] end
  for line, number in string.gmatch(call('GET', page_of(low)) or '', '(%w+ (%d+) [^\n]*\n)') do old[number] = line end
  for _, what in ipairs({'job', 'campaign'}) do
    local stored = call('ZRANGEBYSCORE', key(what .. 's'), low, low + PAGE_LINES - 1, 'WITHSCORES')
    for i = 1, #stored, 2 do
      local id, number = stored[i], stored[i + 1]
      local created, campaign = unpack(call('HMGET', key(what, id), 'created', 'campaign'))
      found[tonumber(number)] = given[id] and line_of(what, id, number, created, campaign, given[id]) or old[number]
    end
  end
  for number = low, low + PAGE_LINES - 1 do lines[#lines + 1] = found[number] end
  return put(page_of(low), table.concat(lines))
end

function operations.count_catalog()
  local lines = call('ZCARD', key('jobs')) + call('ZCARD', key('campaigns'))
  if lines == 0 then return call('DEL', key('catalog', 1)) end
  return call('HSET', key('catalog', 1), 'lines', lines, 'number', call('GET', key('number')))
end

-- An empty description removes the scanner.
function operations.save_scanner(name, description, uploads)
  free_uploads('scanner:' .. name, call('HGET', key('scanner_uploads'), name))
  use_uploads('scanner:' .. name, uploads)
  for hash, value in pairs({scanners = description, scanner_uploads = uploads}) do
    if value == '' then call('HDEL', key(hash), name) else call('HSET', key(hash), name, value) end
  end
  return 1
end

function operations.cancel(what, id)
  local jobs = jobs_of(what, id)
  if not jobs then return 'missing' end
  for _, job in ipairs(jobs) do
    if is_open(state_of(job)) then move(job, 'cancelled') end
  end
  return 'ok'
end

function operations.retry(what, id, most, request)
  local jobs, again = jobs_of(what, id), {}
  if not jobs then return 'missing' end
  if call('HGET', key(what, id), 'retry') == request then return 'ok' end
  for _, job in ipairs(jobs) do
    local state = state_of(job)
    if state == 'failed' or state == 'cancelled' then again[#again + 1] = job end
  end
  if #again == 0 then return what == 'job' and 'wrong' or 'ok' end
  if not has_room(#again, most) then return 'full' end
  call('HSET', key(what, id), 'retry', request)
  if what == 'campaign' then call('HDEL', key(what, id), 'started', 'ended') end
  for _, job in ipairs(again) do
    withdraw_result(job)
    if state_of(job) == 'failed' then call('HSET', key('job', job), 'has_failed', 1) end
    call('HDEL', key('job', job), 'ending', 'finished', 'finisher', 'strikes')
    move(job, 'queued')
  end
  return 'ok'
end

function operations.delete(what, id)
  local jobs = jobs_of(what, id)
  if not jobs then return 'missing' end
  for _, job in ipairs(jobs) do
    if is_open(state_of(job)) then return 'wrong' end
  end
  local numbers = {[call('ZSCORE', key(what .. 's'), id)] = true}
  for _, job in ipairs(jobs) do
    numbers[call('ZSCORE', key('jobs'), job)] = true
    remove_job(job)
  end
  if what == 'campaign' then
    call('ZREM', key('campaigns'), id)
    retract(key('campaign', id), id)
  end
  remove_lines(numbers)
  return 'ok'
end

-- Takes the oldest job of the lane that has waited longest, among those not named after the arguments.
-- A job with two strikes may be what killed its owners, so a service takes only one such job at a time.
function operations.claim(token, lease_ms, take_suspect)
  local skip = {}
  for i = 5, #ARGV do skip[ARGV[i]] = true end
  for _, lane in ipairs(call('ZRANGE', key('lanes'), 0, -1)) do
    for _, id in ipairs(skip[lane] and {} or call('ZRANGE', key('queue', lane), 0, 15)) do
      local job = key('job', id)
      local strikes, campaign = unpack(call('HMGET', job, 'strikes', 'campaign'))
      if tonumber(strikes or 0) < 2 or take_suspect == '1' then
        call('HSET', job, 'owner', token)
        call('HSETNX', job, 'started', whole(now))
        if campaign then call('HSETNX', key('campaign', campaign), 'started', whole(now)) end
        move(id, 'running')
        call('ZADD', key('lanes'), 'XX', whole(now), lane)
        call('ZADD', key('leases'), whole(now + lease_ms), id)
        return {id, lane, tonumber(strikes or 0)}
      end
    end
  end
  return {}
end

-- Renews the leases given as ids and tokens, and returns the tokens that no longer own their jobs. A lease
-- that has run out is renewed too, as long as nobody has taken its job.
function operations.renew(lease_ms)
  call('DEL', key('probe'))  -- A write, so that an idle service too finds out that its server is a replica.
  local lost = {}
  for i = 3, #ARGV, 2 do
    if owns(ARGV[i], ARGV[i + 1]) then
      call('ZADD', key('leases'), whole(now + lease_ms), ARGV[i])
    else
      lost[#lost + 1] = ARGV[i + 1]
    end
  end
  return lost
end

function operations.reap(all)
  local expired = call('ZRANGEBYSCORE', key('leases'), '-inf', all == '1' and '+inf' or whole(now))
  for _, id in ipairs(expired) do
    call('HINCRBY', key('job', id), 'strikes', 1)
    move(id, 'queued')
  end
  return expired
end

function operations.release(id, token)
  if owns(id, token) then move(id, 'queued') end
  return 1
end

function operations.save(id, token, round, checkpoint, standing, point, preview, recipe)
  if not owns(id, token) then return 0 end
  local job = key('job', id)
  if call('EXISTS', key('checkpoint', id)) == 0 and recipe ~= '' then
    call('HSET', job, 'recipe', recipe)
  elseif call('HGET', job, 'recipe') ~= recipe then
    call('HDEL', job, 'recipe')  -- Other code began it, so its result is that of neither.
  end
  if tonumber(round) <= tonumber(call('HGET', job, 'round') or -1) then return 1 end
  call('SET', key('checkpoint', id), checkpoint)
  call('HSET', job, 'round', round, 'standing', standing)
  if point ~= '' then
    call('HDEL', job, 'strikes')
    call('RPUSH', key('history', id), point)
  end
  if preview ~= '' then call('SET', key('preview', id), preview) end
  touch(id)
  return 1
end

-- The standing in the middle of a round.
function operations.tick(id, token, standing)
  if not owns(id, token) then return 0 end
  call('HSET', key('job', id), 'standing', standing)
  touch(id)
  return 1
end

-- A job that took the result of the job `source` gives their `recipe`.
function operations.finish(id, token, state, ending, standing, warned, has_files, source, recipe)
  local job = key('job', id)
  if not owns(id, token) then return call('HGET', job, 'finisher') == token and 1 or 0 end
  move(id, state)  -- It begins by removing, after which even a Redis that is out of memory lets a script go on.
  if state == 'succeeded' then call('DEL', key('checkpoint', id)) end
  call('HSET', job, 'ending', ending, 'standing', standing, 'finisher', token)
  local campaign = call('HGET', job, 'campaign')
  if not campaign then return 1 end
  if source ~= '' then
    call('HSET', job, 'recipe', recipe, 'reused', 1)
    call('HINCRBY', key('campaign', campaign), 'reused', 1)
    for _, part in ipairs({'history', 'preview'}) do call('COPY', key(part, source), key(part, id), 'REPLACE') end
  else  -- Only what was computed tells the pace of the rest.
    call('HSETNX', key('campaign', campaign), 'started', whole(now))
    call('HSET', key('campaign', campaign), 'last_ended', whole(now))
    call('HINCRBY', key('campaign', campaign), 'ended', 1)
  end
  if warned == '1' then
    call('HSET', job, 'warned', 1)
    call('HINCRBY', key('campaign', campaign), 'warned', 1)
  end
  recipe = call('HGET', job, 'recipe')
  if recipe and has_files == '1' then call('ZADD', key('results', recipe), whole(now), id) end
  return 1
end

function operations.keep_upload(upload, keep_ms)
  return call('ZADD', key('unused'), whole(now + keep_ms), upload)
end

-- Returns the uploads whose time is up and that no job uses.
function operations.expire_uploads()
  local expired = {}
  for _, upload in ipairs(call('ZRANGEBYSCORE', key('unused'), '-inf', whole(now))) do
    call('ZREM', key('unused'), upload)
    if call('EXISTS', key('users', upload)) == 0 then expired[#expired + 1] = upload end
  end
  return expired
end

return operations[ARGV[1]](unpack(ARGV, 2, math.min(#ARGV, MOST_NAMED)))
