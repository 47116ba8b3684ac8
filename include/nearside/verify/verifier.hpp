// Compares what the cache would answer with what Redis does answer.
//
// A difference alone proves nothing, since an invalidation may be on its way. So the read is sent
// once more, on the entry's own lane and with a PING behind it. By the PONG, Redis has announced
// every change that it made before that read. If none has come, the entry was wrong.
#pragma once

#include <list>

#include "nearside/forward/forwarder.hpp"
#include "nearside/verify/prediction.hpp"

namespace nearside::core {

class Verifier {
 public:
  // Gives a reply in the form that the cache may have replaced it with; nothing if it cannot tell.
  using Decoder =
      std::function<std::optional<std::string>(std::string_view key, std::string_view reply)>;

  Verifier(Forwarder& forwarder, Figures& figures);

  void on_new_settings() { draw_next(); }
  void set_decoder(Decoder decoder) { decoder_ = std::move(decoder); }

  std::uint64_t verified() const { return verified_.value(); }
  std::uint64_t mismatches() const { return mismatches_.value(); }

  // Call it once for each hit. It is true for the share in cache.verify.
  bool takes_sample() { return --until_sample_ == 0 && draw_next(); }
  // Asks Redis, with no client waiting, unless the lane is too busy.
  void ask(const Predicted& predicted);

  // For a read that goes to Redis anyway.
  void compare(const Predicted& predicted, std::string_view reply);
  std::unique_ptr<ReplyWatcher> watch(Predicted predicted);

 private:
  // A key that the bloom filter denies, though Redis has it. The filter's feed may yet tell.
  struct Suspect {
    std::shared_ptr<Prediction> prediction;
    Time found;
  };

  bool draw_next();
  void send(const std::shared_ptr<Prediction>& prediction, bool is_second_time);
  bool differs(const Prediction& prediction, std::string_view reply) const;
  void judge(const std::shared_ptr<Prediction>& prediction);
  void judge_suspects();
  void on_mismatch(const Prediction& prediction);

  Forwarder& forwarder_;
  const config::Settings& settings_;
  Decoder decoder_;
  std::uint64_t until_sample_ = UINT64_MAX;
  std::list<Suspect> suspects_;
  net::Timer timer_;
  std::vector<std::pair<std::uint64_t, Time>> strikes_;  // recent mismatches, by user
  Time last_mismatch_ = long_ago;
  Counter verified_;
  Counter mismatches_;
  Alarm alarm_;
};

}  // namespace nearside::core
