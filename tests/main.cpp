#define CATCH_CONFIG_RUNNER
#include <optional>

#include "simulator/world.hpp"
#include "support/catch.hpp"

namespace nearside::test {

#if CATCH_VERSION_MAJOR >= 3
using Listener = Catch::EventListenerBase;
#else
using Listener = Catch::TestEventListenerBase;
#endif

// Gives each pass through a test that is tagged [simulated] a world of its own.
class WorldGiver : public Listener {
 public:
  using Listener::Listener;

  void testCaseStarting(const Catch::TestCaseInfo& test) override {
    wants_world_ = test.tagsAsString().find("[simulated]") != std::string::npos;
  }
  void sectionStarting(const Catch::SectionInfo& /*section*/) override {
    if (depth_++ == 0 && wants_world_) world_.emplace();
  }
  void sectionEnded(const Catch::SectionStats& /*section*/) override {
    if (--depth_ == 0) world_.reset();
  }

 private:
  bool wants_world_ = false;
  int depth_ = 0;
  std::optional<sim::World> world_;
};

CATCH_REGISTER_LISTENER(WorldGiver)

}  // namespace nearside::test

int main(int count, char** args) {
  return Catch::Session().run(count, args);
}
