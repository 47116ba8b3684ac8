#include <filesystem>

#include <fmt/format.h>

#include "support/servers.hpp"

namespace nearside::test {

TEST_CASE("the build refuses an include of a later module, and a crowded folder") {
  const TempDir root;
  for (const char* folder : {"src/low", "src/high"})
    std::filesystem::create_directories(root.path(folder));
  const std::string script = NEARSIDE_SOURCE_DIR "/cmake/check_layout.cmake";
  const auto check = [&] {
    Process cmake({"cmake", "-D", "root=" + root.path(), "-D", "modules=low;high", "-P", script});
    return cmake.wait() == 0 ? "" : cmake.output();
  };
  root.write("src/high/a.cpp", "#include \"nearside/low/b.hpp\"\n");
  CHECK(check().empty());

  SECTION("an include") {
    root.write("src/low/b.cpp",
               GENERATE("#include \"nearside/high/a.hpp\"\n", "#include \"../high/a.hpp\"\n"));
    CHECK_THAT(check(), Contains("src/low/b.cpp includes high"));
  }
  SECTION("too many files") {
    for (int i = 0; i < 20; ++i) root.write(fmt::format("src/high/{}.cpp", i), "");
    CHECK_THAT(check(), Contains("src/high has 21 source files"));
  }
}

TEST_CASE("the linter refuses real clocks, randomness and threads, and mutable globals") {
  const TempDir root;
  for (const char* folder : {"include", "src/base", "src/cache"})
    std::filesystem::create_directories(root.path(folder));
  const auto check = [&] {
    Process linter({NEARSIDE_SOURCE_DIR "/scripts/check-runtime", root.path()});
    return linter.wait() == 0 ? "" : linter.output();
  };
  root.write("src/base/machine.cpp", "clock_gettime(clock, &raw);\n");
  root.write("src/cache/a.cpp",
             "// steady_clock::now()\nunix_time();\n  static const int table = 1;\n"
             "  static int size_of(int kind);\n");
  CHECK(check().empty());

  const auto [line, complaint] = GENERATE(table<std::string, std::string>(
      {{"std::chrono::steady_clock::now();", "a real clock"},
       {"std::time(nullptr);", "a real clock"},
       {"std::random_device device;", "real randomness"},
       {"return rand() % 6;", "real randomness"},
       {"std::jthread helper;", "a thread"},
       {"  static int calls = 0;", "a mutable global"},
       {"  thread_local std::string scratch(100, ' ');", "a mutable global"}}));
  root.write("src/cache/b.hpp", "\n" + line + "\n");
  CHECK_THAT(check(), StartsWith("src/cache/b.hpp:2: " + complaint));
}

}  // namespace nearside::test
