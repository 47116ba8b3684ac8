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

}  // namespace nearside::test
