-- wrk's script. Its arguments are a file with a request on each line (a path, and perhaps
-- a Range) and how many to skip. They are sent in turn, and the result is printed as JSON.
local requests, at = {}, 0

function init(args)
  local made = {}
  for line in io.lines(args[1]) do
    local path, range = line:match("^(%S+) ?(%S*)$")
    made[line] = made[line] or wrk.format("GET", path, { Range = range ~= "" and range or nil })
    requests[#requests + 1] = made[line]
  end
  at = tonumber(args[2])
  collectgarbage()
  collectgarbage("stop")
end

function request()
  at = at % #requests + 1
  return requests[at]
end

function done(summary, latency)
  local e = summary.errors
  print(string.format('{"Requests":%d,"Seconds":%f,"Bytes":%d,"P99":%d,"Errors":%d}', summary.requests,
    summary.duration / 1e6, summary.bytes, latency:percentile(99), e.connect + e.read + e.write + e.status + e.timeout))
end
