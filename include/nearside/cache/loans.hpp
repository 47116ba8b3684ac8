// Lets a large value be sent from its entry. All its readers share one loan, which follows the
// entry when that moves, and takes a copy only when the entry goes.
#pragma once

#include <absl/container/flat_hash_map.h>

#include "nearside/base/shared_bytes.hpp"
#include "nearside/cache/arena.hpp"

namespace nearside::cache {

class Loans {
 public:
  explicit Loans(const Arena& arena) : arena_(arena) {}
  Loans(const Loans&) = delete;
  Loans& operator=(const Loans&) = delete;
  ~Loans() {
    while (!by_entry_.empty()) recall(by_entry_.begin()->first);
  }

  bool is_lent(Ref ref) const { return by_entry_.contains(ref); }
  SharedBytes lend(Ref ref) {
    std::weak_ptr<Loan>& known = by_entry_[ref];
    std::shared_ptr<Loan> loan = known.lock();
    if (!loan) known = loan = std::make_shared<Loan>(*this, ref);
    return SharedBytes(std::move(loan));
  }

  // Call it before the entry changes or goes.
  void recall(Ref ref) {
    if (const auto loan = take(ref)) {
      loan->copy = loan->view();
      loan->loans = nullptr;
    }
  }
  void on_move(Ref from, Ref to) {
    if (const auto loan = take(from)) by_entry_[loan->ref = to] = loan;
  }

 private:
  struct Loan final : SharedBytes::Source {
    Loan(Loans& all, Ref entry) : loans(&all), ref(entry), charge(view().size()) {}
    Loan(const Loan&) = delete;
    Loan& operator=(const Loan&) = delete;
    ~Loan() override {
      if (loans != nullptr) loans->by_entry_.erase(ref);
    }
    std::string_view view() const override {
      return loans != nullptr ? loans->arena_.at(ref).value() : copy;
    }

    Loans* loans;
    Ref ref;
    std::string copy;
    Charge charge;  // from the start, since the copy may be needed at any time
  };

  std::shared_ptr<Loan> take(Ref ref) {
    if (by_entry_.empty()) return nullptr;
    const auto found = by_entry_.extract(ref);
    return found ? found.mapped().lock() : nullptr;
  }

  const Arena& arena_;
  absl::flat_hash_map<Ref, std::weak_ptr<Loan>> by_entry_;
};

}  // namespace nearside::cache
