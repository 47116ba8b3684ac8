// Reads one index a page at a time, while its members are being removed. No I/O.
//
// ZSCAN is what finds every member that is there throughout. But Redis removes members several
// times faster in the order of their scores, so most of a large index is read in that order first.
#pragma once

#include "nearside/invalidation/index_scripts.hpp"

namespace nearside::invalidation {

class IndexScan {
 public:
  explicit IndexScan(std::string index) : index_(std::move(index)) {}

  Command next(std::size_t count) const;
  void on_reply(std::string_view reply, std::vector<Member>& members);
  bool is_done() const { return stage_ == Stage::done; }

 private:
  enum class Stage : std::uint8_t { first_page, counting, in_order, scanning, done };

  std::string index_;
  Stage stage_ = Stage::first_page;
  std::string cursor_ = "0";
  std::string above_ = "-inf";
  std::int64_t left_in_order_ = 0;  // so that writers cannot keep that stage going
};

}  // namespace nearside::invalidation
