#include "nearside/invalidation/cluster_write.hpp"

#include "nearside/base/text.hpp"
#include "nearside/forward/forwarded_command.hpp"
#include "nearside/proxy/proxy.hpp"
#include "nearside/resp/reader.hpp"

namespace nearside::invalidation {

// An invalidation that found the key in an index, and may be about to take it out, has revoked the
// claim. The write then starts again, which puts it after that invalidation.
net::Async<std::string> write_on_cluster(core::Job& job, const TaggedWrite& write,
                                         resp::Protocol protocol) {
  const Commands enlistments = enlist(write.key, write.ttl_ms, write.indexes);
  const Time deadline = read_clock() + job.settings().upstream.timeout;
  for (int attempt = 1; core::may_try(attempt, deadline, job.settings()); ++attempt) {
    const std::string token = unique_token();
    Command step = claim(write, token);
    std::string reply = co_await job.run(step);
    if (!resp::is_null(reply)) {
      co_await job.run_all(enlistments);
      step = commit(write, token);
      reply = co_await job.run(step);
    }
    if (resp::is_null(reply) && protocol == resp::Protocol::resp2) reply = "$-1\r\n";
    if (resp::integer_of(reply) != 0) co_return reply;
  }
  throw core::JobError(
      "ERR nearside: invalidations kept overtaking the write for upstream.timeout; it did not run");
}

}  // namespace nearside::invalidation
