#include "queue_command.hpp"

#include <fmt/format.h>

#include "nearside/base/text.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::durable {
namespace {

std::string list_refused(const WriteBehind* write_behind, int database, std::int64_t most,
                         resp::Protocol protocol) {
  Buffer items;
  std::size_t count = 0;
  if (write_behind != nullptr) {
    for (const auto& [name, refusal] : write_behind->refused().all()) {
      if (std::cmp_equal(count, most)) break;
      if (name.first != database) continue;
      ++count;
      resp::write_map(items, 2, protocol);
      for (const std::string& text :
           {std::string("key"), name.second, std::string("error"), refusal.error})
        resp::write_bulk(items, text);
    }
  }
  return fmt::format("*{}\r\n{}", count, items.view());
}

}  // namespace

net::Async<std::string> answer_queue_command(WriteBehind* write_behind, bool is_owner,
                                             resp::Protocol protocol,
                                             std::vector<std::string> words, core::Job& job) {
  if (!is_owner) write_behind = nullptr;
  const bool retries = words.size() == 2 && is_word(words[0], "retry");
  const bool drops = words.size() == 2 && is_word(words[0], "drop");
  if (!retries && !drops) {
    const std::int64_t most = words.empty() ? 100 : parse_integer(words[0]).value_or(-1);
    if (words.size() > 1 || most < 0)
      throw core::JobError("ERR syntax error: expected a count, or RETRY or DROP and a key");
    co_return list_refused(write_behind, job.database(), most, protocol);
  }

  const Name name(job.database(), words[1]);
  if (write_behind == nullptr || !write_behind->refused().contains(name))
    throw core::JobError("ERR nearside: no refused write of that key is set aside");
  try {
    if (retries) {
      co_await write_behind->retry(job, name);
    } else {
      co_await write_behind->drop(job, name);
    }
  } catch (const std::runtime_error& error) {
    throw core::JobError(fmt::format("ERR nearside: {}", error.what()));
  }
  co_return std::string(resp::ok);
}

}  // namespace nearside::durable
