-- For wrk: each connection asks for one of 100 products, 20 ms after its last answer.
function request()
  return wrk.format("GET", "/price/" .. math.random(100))
end

function delay()
  return 20
end
