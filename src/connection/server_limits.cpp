#include "nearside/connection/server_limits.hpp"

#include <absl/strings/str_split.h>

#include "nearside/base/text.hpp"
#include "nearside/connection/connection.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::upstream {
namespace {

constexpr Duration refresh_interval = std::chrono::seconds(3);
constexpr Duration pause_after_refusal = std::chrono::minutes(5);

// Asks if it is due, and gives `read` a reply that is no error.
void ask_if_due(Connection& connection, Time now, Time& due,
                std::initializer_list<std::string_view> words,
                std::function<void(std::string_view)> read) {
  if (now < due || !connection.is_open()) return;
  due = now + refresh_interval;
  const auto done = [&due, read = std::move(read)](const Query::Replies& replies, Time sent) {
    if (replies.empty() || is_transient(replies[0])) return;
    if (resp::is_error(replies[0])) {
      due = sent + pause_after_refusal;
    } else {
      read(replies[0]);
    }
  };
  connection.send(std::make_unique<Query>(1, done)).append(resp::command(words));
}

}  // namespace

// The setting starts with "normal <hard limit> <soft limit> <seconds>".
void ServerLimits::refresh_output(Connection& connection, Time now) {
  constexpr std::string_view name = "client-output-buffer-limit";
  ask_if_due(connection, now, output_due_, {"CONFIG", "GET", name},
             [this, name](std::string_view reply) {
               const std::vector<std::string> words =
                   absl::StrSplit(std::string(resp::text_of(resp::field_of(reply, name))), ' ');
               if (words.size() < 3 || words[0] != "normal") return;
               is_output_told_ = true;
               output_ = SIZE_MAX;
               for (const std::string& word : {words[1], words[2]}) {
                 const std::int64_t bytes = parse_integer(word).value_or(0);
                 if (bytes > 0) output_ = std::min(output_, static_cast<std::size_t>(bytes));
               }
             });
}

void ServerLimits::note_close(std::size_t expected_bytes) {
  constexpr std::size_t lowest_guess = 512 << 10;
  output_due_ = long_ago;
  if (!is_output_told_ && expected_bytes >= lowest_guess)
    output_ = std::min(output_, expected_bytes);
}

// Managed servers refuse CONFIG, and allow INFO.
void ServerLimits::refresh_eviction(Connection& connection, Time now) {
  ask_if_due(connection, now, eviction_due_, {"INFO", "memory"}, [this](std::string_view reply) {
    const auto has = [&](std::string_view part) { return reply.find(part) != std::string::npos; };
    evicts_by_use_ = !has("\nmaxmemory:0\r") && (has("-lru\r") || has("-lfu\r"));
  });
}

}  // namespace nearside::upstream
