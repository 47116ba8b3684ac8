// Answers GET and MGET of queued keys, from memory or from the log.
#pragma once

#include "journal.hpp"
#include "nearside/proxy/proxy.hpp"

namespace nearside::durable {

class QueuedReads {
 public:
  QueuedReads(core::Proxy& proxy, const store::Allowances& allowances, const WriteQueue& queue,
              Journal& journal)
      : proxy_(proxy), allowances_(allowances), queue_(queue), journal_(journal) {}

  // For a client that runs as the URL's user. It gives nothing if the command must go to Redis.
  std::optional<core::Step> try_answer(core::Client& client, const command::Call& call);

 private:
  bool may_read(core::Client& client, std::string_view key) const;

  core::Proxy& proxy_;
  const store::Allowances& allowances_;
  const WriteQueue& queue_;
  Journal& journal_;
};

}  // namespace nearside::durable
