#include <filesystem>

#include <yaml-cpp/yaml.h>

#include "support/servers.hpp"

namespace nearside::test {
namespace {

const std::string deploy = NEARSIDE_SOURCE_DIR "/deploy/";

void check_serves(const std::string& binary) {
  const Redis redis;
  Process process({"env", "--chdir=/", binary, "--upstream", redis.url(), "--listen", "127.0.0.1:0",
                   "--admin", "127.0.0.1:0"});
  Conn client(listening_address(process));
  client("SET k v");
  CHECK(warm(client, "GET k") == bulk("v"));
  CHECK_THAT(fetch(listening_address(process, "serving HTTP on "), "GET / HTTP/1.0\r\n\r\n").body,
             Contains("<title>Nearside"));
}

Strings dead_links(const std::string& directory) {
  Strings dead;
  for (const auto& file : std::filesystem::recursive_directory_iterator(directory)) {
    const std::string text = file.path().extension() == ".md" ? read_file(file.path()) : "";
    for (std::size_t at = text.find("]("); at != std::string::npos; at = text.find("](", at + 1)) {
      const std::string target = text.substr(at + 2, text.find_first_of("#)", at) - at - 2);
      const bool is_code = count_of(target, " ") > 0;
      if (!is_code && !target.starts_with("http") &&
          !std::filesystem::exists(file.path().parent_path() / target))
        dead.push_back(file.path().filename().string() + ": " + target);
    }
  }
  return dead;
}

}  // namespace

TEST_CASE("the Kubernetes manifest has valid settings and probes that fit them") {
  const std::vector<YAML::Node> documents = YAML::LoadAllFromFile(deploy + "kubernetes.yaml");
  REQUIRE(documents.size() == 3);
  const YAML::Node sidecar = documents[2]["spec"]["template"]["spec"]["initContainers"][0];
  const TempDir directory;
  const YAML::Node settings = YAML::Load(
      output_of({NEARSIDE_BINARY, "--print-config", "--config",
                 directory.write("settings", documents[0]["data"]["nearside.yaml"].Scalar())},
                {sidecar["env"][0]["name"].Scalar() + '=' +
                 directory.write("url", documents[1]["stringData"]["url"].Scalar())}));

  CHECK(settings["upstream"]["url"].Scalar() == "redis://app:***@redis:6379");
  CHECK(settings["listen"][0].Scalar() == "127.0.0.1:6380");
  CHECK(settings["cache"]["verify"].Scalar() == "0.001");
  CHECK(sidecar["restartPolicy"].Scalar() == "Always");
  for (const std::string probe : {"startupProbe", "livenessProbe", "readinessProbe"}) {
    const YAML::Node get = sidecar[probe]["httpGet"];
    CHECK(settings["admin"].Scalar() == "0.0.0.0:" + get["port"].Scalar());
    CHECK(get["path"].Scalar() == (probe == "readinessProbe" ? "/readyz" : "/healthz"));
  }
}

TEST_CASE("the manual's examples run") {
  CHECK_THAT(output_of({"/usr/bin/python3", NEARSIDE_SOURCE_DIR "/tests/docs/run_examples.py",
                        NEARSIDE_BINARY, NEARSIDE_SOURCE_DIR}),
             StartsWith("checked"));
}

TEST_CASE("the settings for Compose and systemd are valid") {
  Strings environment;
  for (const auto& item :
       YAML::LoadFile(deploy + "compose.yaml")["services"]["nearside"]["environment"])
    environment.push_back(item.first.Scalar() + '=' + item.second.Scalar());
  CHECK_THAT(output_of({NEARSIDE_BINARY, "--print-config"}, environment),
             Contains("redis-3:6379") && !Contains("ignoring"));
  output_of({NEARSIDE_BINARY, "--check-config", "--config", deploy + "systemd/nearside.yaml"});
}

TEST_CASE("what is installed runs outside the checkout, and its manual names every flag") {
  const TempDir prefix;
  output_of({"cmake", "--install", NEARSIDE_BUILD_DIR, "--prefix", prefix.path()});
  check_serves(prefix.path("bin/nearside"));
  std::string manual = output_of({"zcat", prefix.path("share/man/man1/nearside.1.gz")});
  std::erase(manual, '\\');
  CHECK_THAT(manual, Contains(".I " + prefix.path("share/doc/nearside/docs")));
  CHECK_THAT(dead_links(prefix.path("share/doc/nearside")), Equals(Strings()));
  std::istringstream help(output_of({NEARSIDE_BINARY, "--help"}));
  for (std::string word; help >> word;) {
    if (word.starts_with("--")) CHECK_THAT(manual, Contains(word));
  }
}

TEST_CASE("the Debian package has its dependencies and its service, and runs") {
  const TempDir directory;
  output_of({"cpack", "--config", std::string(NEARSIDE_BUILD_DIR) + "/CPackConfig.cmake", "-B",
             directory.path(), "-D", "CPACK_DEBIAN_COMPRESSION_TYPE=gzip"});
  std::string package;
  for (const auto& file : std::filesystem::directory_iterator(directory.path())) {
    if (file.path().extension() == ".deb") package = file.path();
  }
  CHECK_THAT(output_of({"dpkg-deb", "--field", package}),
             Contains("Package: nearside\n") && Contains("libssl") && Contains("libyaml-cpp"));
  output_of({"dpkg-deb", "--extract", package, directory.path("root")});
  CHECK(std::filesystem::exists(directory.path("root/lib/systemd/system/nearside.service")));
  CHECK(std::filesystem::exists(directory.path("root/etc/nearside/nearside.yaml")));
  CHECK(std::filesystem::exists(directory.path("root/lib/systemd/system/nearside.socket")));
  CHECK_THAT(output_of({"zcat", directory.path("root/usr/share/man/man1/nearside.1.gz")}),
             Contains(".I /usr/share/doc/nearside/docs"));
  check_serves(directory.path("root/usr/bin/nearside"));
}

}  // namespace nearside::test
