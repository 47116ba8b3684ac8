require 'sidekiq'
require 'sidekiq/api'
require 'timeout'

Redis.silence_deprecations = true
ENV['REDIS_URL'] = "redis://127.0.0.1:#{ARGV[0]}" if $PROGRAM_NAME == __FILE__

class Square
  include Sidekiq::Worker

  def perform(number)
    Sidekiq.redis { |redis| redis.rpush('runs', "#{number}:#{number**2}") }
  end
end

def wait_until
  Timeout.timeout(30) { sleep 0.01 until yield }
end

# The server loads this file too, for the job's class.
if $PROGRAM_NAME == __FILE__
  runs = -> { Sidekiq.redis { |redis| redis.lrange('runs', 0, -1) } }
  server = spawn('sidekiq', '-r', File.expand_path(__FILE__), '-c', '4', '-q', 'high', '-q', 'low')
  begin
    # In rounds, so that the server also waits on empty queues.
    (0...50).each_slice(10) do |batch|
      batch.each { |n| Square.set(queue: n.even? ? 'high' : 'low').perform_async(n) }
      wait_until { runs.call.size > batch.last }
    end
    wait_until { Sidekiq::ProcessSet.new.size == 1 }
  ensure
    Process.kill('TERM', server)
    Process.wait(server)
  end
  raise "the server ended with #{$?}" unless $?.success?
  raise "the runs were #{runs.call}" unless runs.call.sort == (0...50).map { |n| "#{n}:#{n**2}" }.sort

  stats = Sidekiq::Stats.new
  counts = [stats.processed, stats.failed, stats.enqueued, stats.retry_size]
  raise "the counts were #{counts}" unless counts == [50, 0, 0, 0]
end
