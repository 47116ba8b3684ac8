#include "nearside/invalidation/index_scan.hpp"

#include "nearside/resp/reader.hpp"

namespace nearside::invalidation {

Command IndexScan::next(std::size_t count) const {
  const std::string most = std::to_string(count);
  if (stage_ == Stage::counting) return read_command({"ZCARD", index_});
  if (stage_ == Stage::in_order)
    return read_command(
        {"ZRANGEBYSCORE", index_, above_, "+inf", "WITHSCORES", "LIMIT", "0", most});
  return read_command({"ZSCAN", index_, cursor_, "COUNT", most});
}

void IndexScan::on_reply(std::string_view reply, std::vector<Member>& members) {
  const auto words = resp::scalars_of(reply);
  if (stage_ == Stage::counting) {
    left_in_order_ = resp::integer_of(reply).value_or(0);
    stage_ = Stage::in_order;
  } else if (stage_ == Stage::in_order) {
    read_members(index_, words, members);
    left_in_order_ -= std::ssize(words) / 2;
    if (!words.empty()) above_ = '(' + std::string(words.back());
    if (words.empty() || left_in_order_ <= 0) stage_ = Stage::scanning;
  } else {
    cursor_ = words.at(0);
    read_members(index_, std::span(words).subspan(1), members);
    if (stage_ == Stage::first_page) stage_ = Stage::counting;
    if (cursor_ == "0") stage_ = Stage::done;
  }
}

}  // namespace nearside::invalidation
